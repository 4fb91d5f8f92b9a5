"""The offline default: generated problems, and a small model warmed up on them."""
