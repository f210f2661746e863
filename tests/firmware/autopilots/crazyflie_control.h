/* Stands in for the headers of the controllers in the Crazyflie's firmware. */
#pragma once
#include <stdbool.h>
#include <stdint.h>

typedef struct { float x, y, z; } triple_t;
typedef struct { float roll, pitch, yaw; } attitude_t; /* degrees; pitch is inverted */
typedef struct { float x, y, z, w; } quaternion_t;
typedef struct { triple_t acc, gyro; } sensorData_t; /* g, and degrees a second */
typedef struct { attitude_t attitude; quaternion_t attitudeQuaternion; triple_t position, velocity; } state_t;
typedef struct { int16_t roll, pitch, yaw; float thrust; enum { controlModeLegacy } controlMode; } control_t;
typedef enum { modeDisable, modeAbs, modeVelocity } stab_mode_t;
typedef struct {
    attitude_t attitude;
    quaternion_t attitudeQuaternion;
    triple_t position, velocity, acceleration;
    struct { stab_mode_t x, y, z, yaw, quat; } mode;
} setpoint_t;
typedef uint32_t stabilizerStep_t;
#define ATTITUDE_RATE 500
#define RATE_DO_EXECUTE(rate, step) ((step) % (1000 / (rate)) == 0)

void controllerPidInit(void);
bool controllerPidTest(void);
void controllerPid(control_t *, const setpoint_t *, const sensorData_t *, const state_t *, stabilizerStep_t);
void attitudeControllerCorrectAttitudePID(float, float, float, float, float, float, float *, float *, float *);
void attitudeControllerCorrectRatePID(float roll, float pitch, float yaw, float, float, float);
void attitudeControllerGetActuatorOutput(int16_t *roll, int16_t *pitch, int16_t *yaw);
void controllerOutOfTreeInit(void);
bool controllerOutOfTreeTest(void);
void controllerOutOfTree(control_t *, const setpoint_t *, const sensorData_t *, const state_t *, stabilizerStep_t);
