# An NC-PDNet of the paper's size, with its loss. It is meant for a GPU. Give your volumes with --data.
data: volumes
model: ncpdnet
widths: [16, 32, 64]
blocks: 3
stages: 6
validate_every: 500
phases:
  - {task: reconstruction, steps: 20000, batch: 2, patch: 64, learning_rate: 0.0005, loss: l1-ssim}
