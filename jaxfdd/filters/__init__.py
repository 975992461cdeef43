"""The Gaussian filter and its moment rules."""
