"""`method="cgls"`: plain least-squares steps, whose number is the regularization."""
