"""Derivative-free minimization with randomly projected trust regions."""
