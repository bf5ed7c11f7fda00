"""The parts from which a predictive controller is built."""
