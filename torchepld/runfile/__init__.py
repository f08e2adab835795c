"""Run files: decoding, keys, overrides, importers and presets."""
