# Adapts the shipped weights to your own volumes. Give them with --data.
data: volumes
start: ../weights/default.safetensors
phases:
  - {task: reconstruction, steps: 300, patch: 32, learning_rate: 0.01, iterations: 25}
