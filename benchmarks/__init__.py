"""Speed and calibration studies. They are not part of the installed package."""
