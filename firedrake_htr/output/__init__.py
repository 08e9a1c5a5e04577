"""What listens to a run: the progress table, restart files and ParaView series."""
