"""What a run shows: TensorBoard, charts and the summary."""
