"""The HDF5 log: its layout, writer, loader, summaries and exports."""
