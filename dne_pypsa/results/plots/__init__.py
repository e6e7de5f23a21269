"""Plotly figures of results. Plotly is imported when the first is drawn."""
