"""All that imports OpenCASCADE or Netgen. Only `cad.worker` calls it, in a process of its own."""
