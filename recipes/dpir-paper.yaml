# A DRUNet of the paper's size. It is meant for a GPU. Give your volumes with --data.
data: volumes
model: drunet
widths: [64, 128, 256, 512]
blocks: 4
sigma_range: [0.003, 0.15]
knots: 24
validate_every: 1000
phases:
  - {task: denoising, steps: 50000, batch: 4, patch: 64, learning_rate: 0.0001}
