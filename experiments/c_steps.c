/* Times each step of an exported controller, on the measurements of a recorded run. */
#include <time.h>

typedef void step_each(int count, int stride, int mode, char *states, const double *y,
    const double *signals, double *u, int *statuses, int *iterations);

void time_steps(step_each *step, char *state, int steps, const int *modes, const double *y,
    int measurements, const double *signals, int known, double *u, int inputs, double *seconds)
{
    for (int k = 0; k < steps; k++) {
        struct timespec before, after;
        int status, iterations;
        clock_gettime(CLOCK_MONOTONIC, &before);
        step(1, 0, modes[k], state, y + k * measurements, signals + k * known, u + k * inputs,
            &status, &iterations);
        clock_gettime(CLOCK_MONOTONIC, &after);
        seconds[k] = (double)(after.tv_sec - before.tv_sec) + 1e-9 * (double)(after.tv_nsec - before.tv_nsec);
    }
}
