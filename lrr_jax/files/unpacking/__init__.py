"""What lies under the formats: compression, encodings and containers, opened within limits."""
