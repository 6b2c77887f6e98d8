"""The product's version, which every output records."""

VERSION = "0.1.0"
