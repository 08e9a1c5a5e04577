"""All that imports OpenCASCADE or Netgen. Only `worker` calls it, in a process of its own."""
