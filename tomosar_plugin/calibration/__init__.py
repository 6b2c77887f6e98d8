"""Phase calibration: persistent scatterers, their network, and one phase screen per date."""
