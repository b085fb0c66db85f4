"""The only code that knows the formats of earlier releases. Each module converts one version."""
