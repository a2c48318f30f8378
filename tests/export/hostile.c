/* Feeds the controller "mine" ordinary numbers mixed with the worst there are, and checks each input. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#include "mine.h"

#include "call.c"

static mine_real *signal_of(int count)
{
    static const double worst[] = {NAN, INFINITY, -INFINITY, 1e300, -1e300, 1e30, 1e11, -1e7, 1e-310};
    mine_real *values = malloc(sizeof(mine_real) * (size_t)count); /* so that an overrun is seen */
    for (int i = 0; i < count; i++) {
        const double ordinary = 6.0 * rand() / RAND_MAX - 3;
        values[i] = (mine_real)(rand() % (4 * count + 8) ? ordinary : worst[rand() % 9]);
    }
    return values;
}

int main(void)
{
    mine_state *state = malloc(sizeof *state);
    int seen[4] = {0};
    mine_reset(state);
    for (int step = 0; step < 4000; step++) {
        mine_real *y = signal_of(MEASUREMENTS), *signals = signal_of(SIGNALS);
        mine_real *applied = signal_of(MINE_INPUTS), u[MINE_INPUTS];
        if (step % 50 == 49) {
            mine_init(state, y, applied, 0);
        }
        seen[step_with(state, y, signals, rand() % 9 ? 0 : rand() % 7 - 3, step % 5 ? NULL : applied, u)]++;
        for (int i = 0; i < MINE_INPUTS; i++) {
            if (!(u[i] >= LOWEST && u[i] <= HIGHEST)) {
                printf("Step %d gave %g.\n", step, (double)u[i]);
                return 1;
            }
        }
        free(y);
        free(signals);
        free(applied);
    }
    free(state);
    printf("%d %d %d %d\n", seen[0], seen[1], seen[2], seen[3]);
    return 0;
}
