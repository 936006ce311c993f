/* What a researcher would write instead of dtrt-jax: the paper's model (x1=1, x2=2,
 * fixed k, no replacement) as two plain C loops. Each fills in, for every initial count
 * of one adamancy, the final count, final time and flips of every run. */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

typedef struct { uint64_t s[4]; } rng;

#ifdef LEAN /* Single precision, and wyrand (Wang Yi), which takes one multiplication. */
typedef float real;
#define LOG logf

static inline uint64_t next(rng *g) {
    uint64_t state = g->s[0] += 0xa0761d6478bd642f;
    __uint128_t product = (__uint128_t)state * (state ^ 0xe7037ed1a0b428db);
    return product >> 64 ^ product;
}
#else /* Double precision, and xoshiro256++ (Blackman and Vigna). */
typedef double real;
#define LOG log

static inline uint64_t rotate(uint64_t x, int r) { return x << r | x >> (64 - r); }

static inline uint64_t next(rng *g) {
    uint64_t *s = g->s, result = rotate(s[0] + s[3], 23) + s[0], t = s[1] << 17;
    s[2] ^= s[0]; s[3] ^= s[1]; s[1] ^= s[2]; s[0] ^= s[3];
    s[2] ^= t; s[3] = rotate(s[3], 45);
    return result;
}
#endif

static rng seeded(uint64_t seed) { /* By SplitMix64. */
    rng g;
    for (int i = 0; i < 4; i++) {
        uint64_t z = seed += 0x9e3779b97f4a7c15;
        z = (z ^ z >> 30) * 0xbf58476d1ce4e5b9;
        z = (z ^ z >> 27) * 0x94d049bb133111eb;
        g.s[i] = z ^ z >> 31;
    }
    return g;
}

static inline uint32_t below(uint32_t bits, uint32_t n) { return (uint64_t)bits * n >> 32; }

/* Every update picks an agent, draws its k partners and evaluates the paper's Eq. 1. */
void literal(int n, int k, double a, int64_t updates, const int32_t *starts, int n_starts,
             int realizations, uint64_t seed, double *out) {
    rng g = seeded(seed);
    uint8_t *high = malloc(n);
    int32_t *others = malloc(n * sizeof *others);
    for (int i = 0; i < n - 1; i++) others[i] = i;
    for (int run = 0; run < n_starts * realizations; run++, out += 3) {
        int count = starts[run / realizations];
        int64_t clock = 0, flips = 0;
        memset(high, 0, n);
        memset(high, 1, count);
        while (clock < updates && count > 0 && count < n) {
            uint64_t bits = next(&g);
            int agent = below(bits, n), own = high[agent], agreeing = 0;
            if (k == 1) {
                int other = below(bits >> 32, n - 1);
                agreeing = high[other + (other >= agent)] == own;
            } else {
                for (int j = 0; j < k; j++) { /* A partial shuffle gives distinct partners. */
                    bits = j & 1 ? next(&g) : bits >> 32;
                    int slot = j + below(bits, n - 1 - j), other = others[slot];
                    others[slot] = others[j];
                    others[j] = other;
                    agreeing += high[other + (other >= agent)] == own;
                }
            }
            if ((a + agreeing) * (1 + own) - (k - agreeing) * (2 - own) < 0) {
                high[agent] = !own;
                count += 1 - 2 * own;
                flips++;
            }
            clock++;
        }
        out[0] = count; out[1] = clock; out[2] = flips;
    }
    free(high); free(others);
}

/* convinced[m]: the chance that a poll flips an agent when m of the n-1 others disagree. */
static void poll_table(int n, int k, double a, int own, const double *lf, double *convinced) {
    int need = 1, pool = n - 1;
    while (need <= k && (a + k - need) * (1 + own) - need * (2 - own) >= 0) need++;
    double sum = 0, all = lf[pool] - lf[k] - lf[pool - k];
    for (int m = 0; m <= pool; m++) {
        if (need <= k && m >= need && pool - m >= k - need)
            sum += exp(lf[m - 1] - lf[need - 1] - lf[m - need] + lf[pool - m] - lf[k - need]
                       - lf[pool - m - k + need] - all);
        convinced[m] = sum;
    }
}

/* The algorithm of the `counts` engine: one geometric draw skips the idle updates. */
void skipping(int n, int k, double a, int64_t updates, const int32_t *starts, int n_starts,
              int realizations, uint64_t seed, double *out) {
    rng g = seeded(seed);
    double *lf = malloc(3 * (n + 1) * sizeof *lf);
    int64_t *rise = malloc((n + 1) * sizeof *rise);
    double *low = lf + n + 1, *high = low + n + 1;
    real *scale = malloc((n + 1) * sizeof *scale);
    for (int i = 0; i <= n; i++) lf[i] = lgamma(i + 1);
    poll_table(n, k, a, 0, lf, low);
    poll_table(n, k, a, 1, lf, high);
    for (int c = 1; c < n; c++) {
        double up = low[c] * (n - c) / n, down = high[n - c] * c / n;
        scale[c] = up + down > 0 ? 1 / log1p(-fmin(up + down, 1)) : -INFINITY;
        rise[c] = up + down > 0 ? up / (up + down) * 0x1p32 : 0;
    }
    for (int run = 0; run < n_starts * realizations; run++, out += 3) {
        int count = starts[run / realizations];
        int64_t clock = 0, flips = 0;
        while (count > 0 && count < n) {
            uint64_t bits = next(&g);
            real idle = LOG(((uint32_t)(bits >> 32) + (real)0.5) * (real)0x1p-32) * scale[count];
            if (!(idle < updates - clock)) { clock = updates; break; }
            clock += (int64_t)idle + 1;
#ifdef BRANCHLESS /* Faster where the direction is a coin toss, slower where it is predictable. */
            count += ((rise[count] - 1 - (uint32_t)bits) >> 63) | 1;
#else
            if (__builtin_expect_with_probability((uint32_t)bits < rise[count], 1, 0.99)) count++;
            else count--;
#endif
            flips++;
        }
        out[0] = count; out[1] = clock; out[2] = flips;
    }
    free(lf); free(rise); free(scale);
}

/* The same loop for a campaign from a low consensus: enforcement holds from update `begin` for
 * each of the durations in turn. Each table is made once. `out` is [enforcement, duration, run]. */
void campaign(int n, int k, double a, int64_t updates, int64_t begin, const int64_t *durations,
              int n_durations, const double *enforcements, int n_enforcements, int realizations,
              double *out) {
    rng g = seeded(0);
    double *lf = malloc(3 * (n + 1) * sizeof *lf), *low = lf + n + 1, *high = low + n + 1;
    int64_t *rises = malloc(2 * (n + 1) * sizeof *rises);
    real *scales = malloc(2 * (n + 1) * sizeof *scales);
    for (int i = 0; i <= n; i++) lf[i] = lgamma(i + 1);
    poll_table(n, k, a, 0, lf, low);
    poll_table(n, k, a, 1, lf, high);
    for (int column = 0; column < n_enforcements; column++) {
        for (int on = column > 0; on < 2; on++) {
            double e = on * enforcements[column];
            for (int c = 0; c <= n; c++) {
                double up = c < n ? (e + (1 - e) * low[c]) * (n - c) / n : 0;
                double down = c > 0 ? (1 - e) * high[n - c] * c / n : 0;
                int at = on * (n + 1) + c;
                scales[at] = up + down > 0 ? 1 / log1p(-fmin(up + down, 1)) : -INFINITY;
                rises[at] = up + down > 0 ? up / (up + down) * 0x1p32 : 0;
            }
        }
        for (int run = 0; run < n_durations * realizations; run++, out += 3) {
            int count = 0;
            int64_t clock = begin, flips = 0; /* Nothing moves before the campaign. */
            for (int on = 1; on >= 0 && count < n; on--) {
                const real *scale = scales + on * (n + 1);
                const int64_t *rise = rises + on * (n + 1);
                int64_t end = on ? begin + durations[run / realizations] : updates;
                while (count < n) {
                    uint64_t bits = next(&g);
                    real u = ((uint32_t)(bits >> 32) + (real)0.5) * (real)0x1p-32;
                    real idle = LOG(u) * scale[count];
                    if (!(idle < end - clock)) { clock = end; break; }
                    clock += (int64_t)idle + 1;
#ifdef BRANCHLESS
                    count += ((rise[count] - 1 - (uint32_t)bits) >> 63) | 1;
#else
                    if (__builtin_expect_with_probability((uint32_t)bits < rise[count], 1, 0.99))
                        count++;
                    else count--;
#endif
                    flips++;
                }
            }
            out[0] = count; out[1] = clock; out[2] = flips;
        }
    }
    free(lf); free(rises); free(scales);
}
