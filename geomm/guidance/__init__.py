"""What steers a denoiser: one file for each kind of data, behind the protocol in `guided.py`."""
