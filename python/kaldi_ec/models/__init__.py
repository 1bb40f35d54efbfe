"""Model dirs, graph dirs, lang dirs and Vosk folders."""
