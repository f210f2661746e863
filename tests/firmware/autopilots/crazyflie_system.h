/* Stands in for the headers of the Crazyflie's firmware that the app includes, but for its controllers'. */
#pragma once
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>

#define CONFIG_ESTIMATOR_KALMAN_ENABLE
#define DEBUG_PRINT(...) printf("say " __VA_ARGS__)
#define M2T(milliseconds) (milliseconds)
enum { pdTRUE = 1, COMMANDER_PRIORITY_HIGHLEVEL = 1 };
typedef void *TaskHandle_t;
typedef enum { StateEstimatorTypeComplementary = 1, StateEstimatorTypeKalman } StateEstimatorType;
typedef uint16_t logVarId_t;

void appMain(void);
TaskHandle_t xTaskGetCurrentTaskHandle(void);
void xTaskNotifyGive(TaskHandle_t task);
uint32_t ulTaskNotifyTake(int clear, uint32_t ticks);
uint64_t usecTimestamp(void);
StateEstimatorType stateEstimatorGetType(void);
bool supervisorIsFlying(void);
float powerDistributionGetMaxThrust(void);
int commanderGetActivePriority(void);
bool crtpCommanderHighLevelIsStopped(void);
int crtpCommanderHighLevelGoTo(float x, float y, float z, float yaw, float seconds, bool relative);
logVarId_t logGetVarId(const char *group, const char *name);
bool logVarIdIsValid(logVarId_t id);
float logGetFloat(logVarId_t id);

/* Parameters and log variables become tables. Taking the address of the stated type checks it. */
typedef struct { const char *name; uint8_t *UINT8; uint16_t *UINT16; uint32_t *UINT32; int32_t *INT32; float *FLOAT; } variable_t;
#define PARAM_UINT8 UINT8
#define PARAM_INT32 INT32
#define PARAM_FLOAT FLOAT
#define LOG_UINT8 UINT8
#define LOG_UINT16 UINT16
#define LOG_UINT32 UINT32
#define LOG_FLOAT FLOAT
#define LOG_GROUP_START(group) const variable_t group_##group[] = {
#define LOG_ADD(type, word, address) {.name = #word, .type = address},
#define LOG_GROUP_STOP(group) {0}};
#define PARAM_GROUP_START LOG_GROUP_START
#define PARAM_ADD LOG_ADD
#define PARAM_GROUP_STOP LOG_GROUP_STOP
extern const variable_t group_hgp[], group_hgp_status[], group_hgp_step[];

typedef struct { uint32_t time_us; } payload_t;
#define EVENTTRIGGER(event, type, field) static payload_t eventTrigger_##event##_payload, *const eventTrigger_##event = &eventTrigger_##event##_payload;
void eventTrigger(payload_t *const *event);
