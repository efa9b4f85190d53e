"""What structure the values share. Each learner returns a `Predictor`."""
