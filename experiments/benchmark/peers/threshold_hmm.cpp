// The threshold HMM's log-likelihood as a TMB template. Arrays arrive flat, in C order.
// It keeps the tape short: a rescaled recursion, no work for a shut gate, and nothing recomputed that a row leaves alone.
#include <TMB.hpp>

template <class Type>
matrix<Type> normalised(matrix<Type> odds) {
  for (int i = 0; i < odds.rows(); i++) odds.row(i) *= Type(1) / odds.row(i).sum();
  return odds;
}

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_INTEGER(states);
  DATA_INTEGER(track_rows);
  DATA_VECTOR(features);
  DATA_VECTOR(covariates);
  DATA_VECTOR(exposure);
  DATA_IVECTOR(group);
  DATA_SCALAR(sharpness);
  PARAMETER_VECTOR(weights);
  PARAMETER_VECTOR(log_initial);
  PARAMETER_VECTOR(intercepts);
  PARAMETER_VECTOR(slopes);
  PARAMETER_VECTOR(beta);
  int n = states, rows = exposure.size(), n_features = features.size() / rows, n_covariates = covariates.size() / rows;

  vector<Type> initial = exp(log_initial), filtered(n), next(n);
  matrix<Type> odds[2], gamma[2], effect(n, n);
  for (int r = 0; r < 2; r++) {
    odds[r].setOnes(n, n);
    for (int i = 0; i < n; i++)
      for (int j = 0; j < n; j++)
        if (i != j) odds[r](i, j) = exp(intercepts((r * n + i) * n + j));
    gamma[r] = normalised(odds[r]);
  }

  Type total = 0;
  for (int t = 0; t < rows; t++) {
    bool first = t % track_rows == 0;
    int regimes = group(t) < 0 ? 1 : 2;
    if (n_covariates && !first) {
      for (int i = 0; i < n; i++)
        for (int j = 0; j < n; j++) {
          Type logit = 0;
          if (i != j)
            for (int c = 0; c < n_covariates; c++) logit += slopes((c * n + i) * n + j) * covariates(t * n_covariates + c);
          effect(i, j) = exp(logit);
        }
      for (int r = 0; r < regimes; r++) gamma[r] = normalised<Type>(odds[r].cwiseProduct(effect));
    }
    Type nu = regimes == 2 ? invlogit(sharpness * (beta(group(t)) * exposure(t) - Type(1))) : Type(0);
    for (int j = 0; j < n; j++) {
      Type predicted[2] = {0, 0}, log_density = 0;
      for (int r = 0; r < regimes; r++) {
        if (first) predicted[r] = initial(r * n + j);
        else for (int i = 0; i < n; i++) predicted[r] += filtered(i) * gamma[r](i, j);
      }
      if (regimes == 2) predicted[0] += nu * (predicted[1] - predicted[0]);
      for (int f = 0; f < n_features; f++) log_density += weights(j * n_features + f) * features(t * n_features + f);
      next(j) = predicted[0] * exp(log_density);
    }
    Type scale = next.sum();
    total += log(scale);
    filtered = next * (Type(1) / scale);
  }
  return total;
}
