"""What users pass and what they are told: parameters, arrays, kernels, warnings."""
