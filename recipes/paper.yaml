# The paper's training at its own size: 500 epochs of 4 batches. It is meant for a GPU.
# Give your volumes with --data.
data: volumes
widths: [4, 8, 32]
sigma_range: [0.01, 0.1]
phases:
  - {task: score-matching, steps: 1000, batch: 12, patch: 32, learning_rate: 0.02, loss: mse}
  - {task: denoising, steps: 2000, batch: 12, patch: 64, learning_rate: 0.01, loss: mse, iterations: 200,
     hessian_penalty: 1.0e-6}
