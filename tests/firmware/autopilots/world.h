/* A multirotor for the stand-in autopilots to fly, and the script of a flight.
 *
 * The program's arguments are events, "SECONDS:NAME=VALUE", which set a knob or one of the glue's parameters.
 */
#include <stdint.h>

typedef struct {
    double position[3], velocity[3], attitude[4], rates[3];
} body_t;

extern body_t body;
extern double up; /* 1 if z points up, -1 if down */
extern int millisecond;

double knob(const char *name, double otherwise);
int set_parameter(const char *name, double value); /* by the autopilot; returns 0 if it has no such one */

void begin(int argc, char **argv);
/* A millisecond, in which the throttle and this angular acceleration act. Returns 0 when the flight is over. */
int advance(double throttle, const double *spin);
double specific_thrust(void);
/* The estimate, with its noise and its faults. */
body_t estimate(void);
void euler_angles(const double *q, double *angles);
/* An ordinary cascade. A NULL `goal` holds the velocity at 0, and a NaN `yaw` the heading. */
void cascade(const body_t *seen, const double *goal, double yaw, double *throttle, double *rates);
void trace(int by_pilot, double throttle, int phase, int outcome, int runs, int skipped);
