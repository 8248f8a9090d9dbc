"""The Schur methods on the host: QZ with its last resorts, and the evidence for a refusal."""
