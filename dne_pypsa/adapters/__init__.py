"""The only code that knows PyPSA or pandapower. Each is imported when it is first needed."""
