"""The parts of demos/tomography.py: the tank, the misfit, the files, the score and a simulator."""
