/* The eco-epidemic map with SIMD and OpenMP: a yardstick of what the machine can do. */
#include <math.h>

enum { TILE = 64, INTERVAL = 16 }; /* Members come in whole tiles, and steps in whole intervals. */

static inline void step(double h, double *X, double *Y, double *Z) {
    double x = *X, y = *Y, z = *Z, eaten = y * z / (15 + y), infected = 0.06 * x * y;
    *X = x + h * (22 * x * (1 - (x + y) / 300) - infected);
    *Y = y + h * (infected - 15.5 * eaten - 2.3 * y);
    *Z = z + h * (10 * eaten - 8.3 * z);
}

/* Write the last `keep` states of each member to out[member][kept][state]. */
void diagram(int members, int steps, int keep, const double *h, double *out) {
#pragma omp parallel for
    for (int first = 0; first < members; first += TILE) {
        double x[TILE], y[TILE], z[TILE];
        for (int i = 0; i < TILE; i++) x[i] = 30, y[i] = 5, z[i] = 10;
        for (int n = keep - steps; n < keep; n++) {
#pragma omp simd
            for (int i = 0; i < TILE; i++) step(h[first + i], x + i, y + i, z + i);
            for (int i = 0; n >= 0 && i < TILE; i++) {
                double *kept = out + 3 * ((long)(first + i) * keep + n);
                kept[0] = x[i], kept[1] = y[i], kept[2] = z[i];
            }
        }
    }
}

/* Write each member's largest exponent per step. */
void exponent(int members, int steps, const double *h, double *out) {
#pragma omp parallel for
    for (int first = 0; first < members; first += TILE) {
        double x[TILE], y[TILE], z[TILE], u[TILE], v[TILE], w[TILE], sum[TILE];
        for (int i = 0; i < TILE; i++)
            x[i] = 30, y[i] = 5, z[i] = 10, u[i] = v[i] = w[i] = 1 / sqrt(3), sum[i] = 0;
        for (int n = 1; n <= steps; n++) {
#pragma omp simd
            for (int i = 0; i < TILE; i++) {
                double s = h[first + i], a = u[i], b = v[i], c = w[i], over = 1 / (15 + y[i]);
                double eaten = y[i] * z[i] * over, infected = 0.06 * x[i] * y[i];
                double d_eaten = (b * (z[i] - eaten) + y[i] * c) * over;
                double d_infected = 0.06 * (a * y[i] + x[i] * b), room = 1 - (x[i] + y[i]) / 300;
                u[i] = a + s * (22 * (a * room - x[i] * (a + b) / 300) - d_infected);
                v[i] = b + s * (d_infected - 15.5 * d_eaten - 2.3 * b);
                w[i] = c + s * (10 * d_eaten - 8.3 * c);
                x[i] += s * (22 * x[i] * room - infected);
                y[i] += s * (infected - 15.5 * eaten - 2.3 * y[i]);
                z[i] += s * (10 * eaten - 8.3 * z[i]);
            }
            if (n % INTERVAL) continue;
#pragma omp simd
            for (int i = 0; i < TILE; i++) {
                double length = sqrt(u[i] * u[i] + v[i] * v[i] + w[i] * w[i]);
                u[i] /= length, v[i] /= length, w[i] /= length, sum[i] += log(length);
            }
        }
        for (int i = 0; i < TILE; i++) out[first + i] = sum[i] / steps;
    }
}
