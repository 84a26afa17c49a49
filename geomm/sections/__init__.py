"""3D models from 2D sections, through a volume whose slices match them."""
