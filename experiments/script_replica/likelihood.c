/* A three-state gamma THMM with one threshold, in the parameters that the authors' simulation script gives to nlminb. */
#pragma GCC optimize("O3,unroll-loops")
#include <R.h>
#include <Rinternals.h>
#include <Rmath.h>

/* Where each block of parameters starts. Logits go row by row. The first disturbed logit follows from LOG_EXCESS. */
enum { LOG_MEAN = 0, LOG_SD = 3, BASELINE = 6, DISTURBED = 12, INITIAL = 17, LOG_BETA = 21, LOG_EXCESS = 22 };
enum { SATURATED = 40 }; /* a logit beyond which the gate is 0 or 1 to within rounding */

static void softmax(const double *logits, int reference, double *p) {
  double total = 0;
  for (int j = 0; j < 3; j++) total += p[j] = j == reference ? 1 : exp(*logits++);
  for (int j = 0; j < 3; j++) p[j] /= total;
}

static void softmax_back(const double *p, const double *by_p, int reference, double *by_logits) {
  double mean = p[0] * by_p[0] + p[1] * by_p[1] + p[2] * by_p[2];
  for (int j = 0; j < 3; j++)
    if (j != reference) *by_logits++ = p[j] * (by_p[j] - mean);
}

static void gamma_parameters(const double *theta, double *shape, double *rate) {
  for (int j = 0; j < 3; j++) {
    shape[j] = exp(2 * (theta[LOG_MEAN + j] - theta[LOG_SD + j]));
    rate[j] = shape[j] / exp(theta[LOG_MEAN + j]);
  }
}

/* [rows][3]. Here and below, data is a matrix of y, log y and u, which is minus infinity on rows forced to baseline. */
SEXP densities(SEXP data, SEXP theta) {
  int rows = nrows(data);
  SEXP out = allocVector(REALSXP, 3 * rows);
  double shape[3], rate[3], *y = REAL(data), *log_y = y + rows, *density = REAL(out);
  gamma_parameters(REAL(theta), shape, rate);
  for (int j = 0; j < 3; j++) {
    double constant = shape[j] * log(rate[j]) - lgamma(shape[j]);
    for (int t = 0; t < rows; t++) density[3 * t + j] = exp(constant + (shape[j] - 1) * log_y[t] - rate[j] * y[t]);
  }
  return out;
}

static double evaluate(int rows, const double *y, const double *density, const double *theta, double sharpness,
                       double *restrict gradient, double *restrict work) {
  const double *log_y = y + rows, *u = y + 2 * rows;
  double *filtered = work, *gate = work + 3 * rows, *scale = work + 4 * rows;
  double shape[3], rate[3], beta = exp(theta[LOG_BETA]);
  gamma_parameters(theta, shape, rate);

  /* The disturbed odds of leaving state 1 exceed the baseline's by 0.2 or more, through a softplus. */
  double odds[3] = {exp(theta[BASELINE]), exp(theta[BASELINE + 1]), exp(theta[DISTURBED])};
  double wanted = odds[0] + odds[1] - odds[2] + 0.2 + exp(theta[LOG_EXCESS]);
  double first_odds = log1pexp(10 * wanted) / 10 + 1e-5, logits[2][6];
  for (int k = 0; k < 6; k++) {
    logits[0][k] = theta[BASELINE + k];
    logits[1][k] = k ? theta[DISTURBED + k - 1] : log(first_odds);
  }
  /* [regime][from][to], with the initial distribution as a fourth row. */
  double move[2][4][3], by_move[2][4][3] = {0};
  for (int r = 0; r < 2; r++)
    for (int i = 0; i < 4; i++) softmax(i < 3 ? logits[r] + 2 * i : theta + INITIAL + 2 * r, i % 3, move[r][i]);

  double value = 0, product = 1;
  for (int t = 0; t < rows; t++) {
    double z = sharpness * (beta * u[t] - 1), *now = filtered + 3 * t;
    gate[t] = u[t] == R_NegInf || z < -SATURATED ? 0 : z > SATURATED ? 1 : 1 / (1 + exp(-z));
    scale[t] = 0;
    for (int j = 0; j < 3; j++) {
      double ahead[2];
      for (int r = 0; r < 2; r++)
        ahead[r] = t ? now[-3] * move[r][0][j] + now[-2] * move[r][1][j] + now[-1] * move[r][2][j] : move[r][3][j];
      scale[t] += now[j] = (ahead[0] + gate[t] * (ahead[1] - ahead[0])) * density[3 * t + j];
    }
    product *= scale[t];
    if (product < 1e-50 || product > 1e50 || t == rows - 1) value += log(product), product = 1;
    scale[t] = 1 / scale[t];
    for (int j = 0; j < 3; j++) now[j] *= scale[t];
  }

  double future[3] = {1, 1, 1}, weight[3] = {0}, weighted_y[3] = {0}, weighted_log_y[3] = {0}, by_log_beta = 0;
  for (int t = rows - 1; t >= 0; t--) {
    double arriving[3], by_gate = 0;
    for (int j = 0; j < 3; j++) {
      double posterior = filtered[3 * t + j] * future[j];
      weight[j] += posterior, weighted_y[j] += posterior * y[t], weighted_log_y[j] += posterior * log_y[t];
      arriving[j] = future[j] * density[3 * t + j] * scale[t];
    }
    for (int i = t ? 0 : 3; i < (t ? 3 : 4); i++) {
      double from = t ? filtered[3 * t - 3 + i] : 1, stay = 0, change = 0;
      for (int j = 0; j < 3; j++) {
        by_move[0][i][j] += (1 - gate[t]) * from * arriving[j];
        by_move[1][i][j] += gate[t] * from * arriving[j];
        stay += move[0][i][j] * arriving[j];
        change += (move[1][i][j] - move[0][i][j]) * arriving[j];
      }
      by_gate += from * change;
      future[i % 3] = stay + gate[t] * change;
    }
    if (gate[t] > 0) by_log_beta += by_gate * gate[t] * (1 - gate[t]) * sharpness * beta * u[t];
  }

  double by_logits[2][6];
  for (int r = 0; r < 2; r++)
    for (int i = 0; i < 4; i++)
      softmax_back(move[r][i], by_move[r][i], i % 3, i < 3 ? by_logits[r] + 2 * i : gradient + INITIAL + 2 * r);
  for (int k = 0; k < 6; k++) gradient[BASELINE + k] = by_logits[0][k];
  for (int k = 1; k < 6; k++) gradient[DISTURBED + k - 1] = by_logits[1][k];
  double by_wanted = by_logits[1][0] / first_odds / (1 + exp(-10 * wanted));
  gradient[BASELINE] += by_wanted * odds[0];
  gradient[BASELINE + 1] += by_wanted * odds[1];
  gradient[DISTURBED] -= by_wanted * odds[2];
  gradient[LOG_EXCESS] = by_wanted * exp(theta[LOG_EXCESS]);
  gradient[LOG_BETA] = by_log_beta;
  for (int j = 0; j < 3; j++) {
    double by_log_shape = shape[j] * (weight[j] * (log(rate[j]) - digamma(shape[j])) + weighted_log_y[j]);
    double by_log_rate = shape[j] * weight[j] - rate[j] * weighted_y[j];
    gradient[LOG_MEAN + j] = 2 * by_log_shape + by_log_rate;
    gradient[LOG_SD + j] = -2 * (by_log_shape + by_log_rate);
  }
  return value;
}

/* The value and then the gradient. */
SEXP log_likelihood(SEXP data, SEXP density, SEXP theta, SEXP sharpness) {
  int rows = nrows(data);
  SEXP out = allocVector(REALSXP, 1 + length(theta));
  double *work = R_Calloc(5 * rows, double);
  REAL(out)[0] = evaluate(rows, REAL(data), REAL(density), REAL(theta), asReal(sharpness), REAL(out) + 1, work);
  R_Free(work);
  return out;
}
