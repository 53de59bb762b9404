name: my_estimator
frames: 100
channel:
  init_args: {max_doppler: 0.05}
estimators:
  - name: least squares
    class_path: examples.my_estimator.StaticLeastSquares
    init_args: {ridge: 0.1}
  - fast
  - bound
