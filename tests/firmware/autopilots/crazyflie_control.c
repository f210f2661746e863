/* Stands in for the Crazyflie's PID controller, with its units and signs. */
#include "crazyflie_control.h"

#include <math.h>

#include "world.h"

#define DEGREES 57.29577951308232

static double output[3];

void controllerPidInit(void) {}
bool controllerPidTest(void) { return true; }

void attitudeControllerCorrectAttitudePID(float roll, float pitch, float yaw, float a, float b, float c, float *p, float *q, float *r) {
    *p = 6 * (a - roll), *q = 6 * (b - pitch), *r = 6 * (c - yaw);
}

void attitudeControllerCorrectRatePID(float roll, float pitch, float yaw, float p, float q, float r) {
    output[0] = 60 * (p - roll), output[1] = 60 * (q - pitch), output[2] = 120 * (r - yaw);
}

static int16_t saturated(double value) { return (int16_t)fmax(-32767, fmin(32767, value)); }

void attitudeControllerGetActuatorOutput(int16_t *roll, int16_t *pitch, int16_t *yaw) {
    *roll = saturated(output[0]), *pitch = saturated(output[1]), *yaw = saturated(output[2]);
}

void controllerPid(control_t *control, const setpoint_t *setpoint, const sensorData_t *sensors, const state_t *state, stabilizerStep_t step) {
    const triple_t p = state->position, v = state->velocity, gyro = sensors->gyro;
    const quaternion_t q = state->attitudeQuaternion;
    const body_t seen = {{p.x, p.y, p.z}, {v.x, v.y, v.z}, {q.w, q.x, q.y, q.z}, {0}};
    const double goal[3] = {setpoint->position.x, setpoint->position.y, setpoint->position.z};
    double throttle, rates[3];
    cascade(&seen, setpoint->mode.x == modeAbs ? goal : 0, setpoint->attitude.yaw / DEGREES, &throttle, rates);
    attitudeControllerCorrectRatePID(gyro.x, -gyro.y, gyro.z, rates[0] * DEGREES, -rates[1] * DEGREES, rates[2] * DEGREES);
    attitudeControllerGetActuatorOutput(&control->roll, &control->pitch, &control->yaw);
    control->yaw = -control->yaw;
    control->thrust = 65535 * throttle;
}
