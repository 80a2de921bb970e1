/* What this machine can do: an EKF for scenarios.oscillators alone, on WIDTH series at once.
 *
 * It has no Joseph form, likelihood, missing values or checks. yardstick.py builds it.
 */
typedef double number __attribute__((vector_size(8 * WIDTH)));
#if WIDTH == 1
#define number double
#define LANE(value, lane) (value)
#else
#define LANE(value, lane) (value)[lane]
#endif
#define UNROLLED _Pragma("GCC unroll 16")

static const double Q = 0.01, R = 0.1;

/* out = F in, where F's only entry that varies is `slope`. */
static inline void times_F(number slope, const number in[4], number out[4]) {
    out[0] = in[0] + 0.05 * in[1];
    out[1] = slope * in[0] + 0.99 * in[1] + 0.01 * in[2];
    out[2] = in[2] + 0.05 * in[3];
    out[3] = 0.99 * in[3] - 0.05 * in[2];
}

static inline void predict(number x[4], number P[4][4]) {
    number square = x[0] * x[0], slope = 0.025 * square - 0.05, PFt[4][4], column[4], moved[4];
    times_F(square * (0.05 / 6) - 0.05, x, moved);
    UNROLLED for (int i = 0; i < 4; i++) {
        x[i] = moved[i];
        times_F(slope, P[i], PFt[i]);
    }
    UNROLLED for (int j = 0; j < 4; j++) {
        UNROLLED for (int i = 0; i < 4; i++) column[i] = PFt[i][j];
        times_F(slope, column, moved);
        UNROLLED for (int i = j; i < 4; i++) P[i][j] = P[j][i] = moved[i];
        P[j][j] += Q;
    }
}

static inline void update(number x[4], number P[4][4], const number z[2]) {
    number slope = 0.2 * x[2], first[4], second[4]; /* the rows of H P */
    number miss0 = z[0] - x[0] - 0.1 * x[2] * x[2], miss1 = z[1] - x[2];
    UNROLLED for (int i = 0; i < 4; i++) {
        first[i] = P[0][i] + slope * P[2][i];
        second[i] = P[2][i];
    }
    number a = first[0] + slope * first[2] + R, b = first[2], c = second[2] + R;
    number scale = 1 / (a * c - b * b);
    UNROLLED for (int i = 0; i < 4; i++) {
        number gain0 = (c * first[i] - b * second[i]) * scale;
        number gain1 = (a * second[i] - b * first[i]) * scale;
        x[i] += gain0 * miss0 + gain1 * miss1;
        UNROLLED for (int j = 0; j <= i; j++)
            P[i][j] = P[j][i] = P[i][j] - gain0 * first[j] - gain1 * second[j];
    }
}

void filter(long n_series, long n_steps, const double *Z, double *means, double *covs) {
    for (long series = 0; series < n_series; series += WIDTH) {
        number x[4] = {0}, P[4][4] = {0}, z[2];
        UNROLLED for (int i = 0; i < 4; i++) P[i][i] += 1;
        for (long row = series * n_steps; row < (series + 1) * n_steps; row++) {
            UNROLLED for (int lane = 0; lane < WIDTH; lane++) {
                LANE(z[0], lane) = Z[2 * (row + lane * n_steps)];
                LANE(z[1], lane) = Z[2 * (row + lane * n_steps) + 1];
            }
            predict(x, P);
            update(x, P, z);
            UNROLLED for (int lane = 0; lane < WIDTH; lane++) {
                long at = row + lane * n_steps;
                UNROLLED for (int i = 0; i < 4; i++) means[4 * at + i] = LANE(x[i], lane);
                UNROLLED for (int i = 0; i < 16; i++) covs[16 * at + i] = LANE(P[i / 4][i % 4], lane);
            }
        }
    }
}
