"""The Gaussian kernel: the forms of its E-step, and the solvers behind `paper.m_step`."""
