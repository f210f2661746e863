/* Stands in for PX4 on a multicopter: its commander, estimator and controllers, with the habits that can hurt.
 * The commander notices a new kind of setpoint twice a second, the last rates stay in force, and a failsafe returns to offboard mode. */
#include "px4.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "world.h"

enum { POSITION = 2, HOLD = 4, OFFBOARD = 14, DESCEND = 12, COMMANDER_MS = 20, ESTIMATOR_MS = 8, LOSS_US = 1000000 };

struct topics topics;
int hgpmpc_main(int argc, char **argv);

static int (*task)(int, char **);
static struct { const char *name; double value; bool is_whole; } parameters[] = {OWN_PARAMETERS {"MPC_THR_HOVER", 0.61, false}};
enum { PARAMETERS = sizeof parameters / sizeof *parameters };

static int tell(char *verb) { return hgpmpc_main(2, (char *[]){"hgpmpc", verb}); }

hrt_abstime hrt_absolute_time(void) { return (uint64_t)(1e6 * knob("uptime", 5)) + 1000 * (uint64_t)millisecond; }

int set_parameter(const char *name, double value) {
    if (!strcmp(name, "offboard")) topics.vehicle_status.nav_state_user_intention = value ? OFFBOARD : POSITION;
    if (!strcmp(name, "stop")) tell("stop");
    if (strncmp(name, "HGP_", 4) && strncmp(name, "MPC_", 4)) return 0;
    parameters[param_find(name)].value = value;
    return 1;
}

static void command(void) {
    struct vehicle_status_s *const status = &topics.vehicle_status;
    struct vehicle_command_s *const asked = &topics.vehicle_command;
    const struct offboard_control_mode_s *const kind = &topics.offboard_control_mode;
    const bool is_offered = kind->timestamp && hrt_absolute_time() - kind->timestamp < LOSS_US && !(kind->velocity && knob("invalid", 0));
    bool has_news = asked->command || millisecond % 500 == 0;
    int mode;
    if (asked->command == 176 && asked->param1 == 1 && asked->param2 == 4 && asked->param3 == 3 && asked->target_system == 7 &&
        !knob("indoors", 0) && !knob("invalid", 0))
        status->nav_state_user_intention = HOLD;
    asked->command = 0;
    status->failsafe = knob("failsafe", 0) || (status->nav_state_user_intention == OFFBOARD && !is_offered);
    mode = status->failsafe ? DESCEND : status->nav_state_user_intention;
    if (mode != status->nav_state) status->nav_state = mode, status->nav_state_timestamp = hrt_absolute_time(), has_news = true;
    status->timestamp = hrt_absolute_time(), status->system_id = 7;
    status->vehicle_type = knob("fixed_wing", 0) ? 2 : VEHICLE_STATUS_VEHICLE_TYPE_ROTARY_WING;
    if (has_news) topics.vehicle_control_mode = (struct vehicle_control_mode_s){true, mode == OFFBOARD, mode != OFFBOARD || !kind->body_rate};
    topics.vehicle_land_detected.landed = body.position[2] >= 0;
    topics.hover_thrust_estimate = (struct hover_thrust_estimate_s){knob("hover", 0.61), true};
}

static void estimate_state(void) {
    const body_t seen = estimate();
    const bool valid = !knob("invalid", 0);
    topics.vehicle_local_position = (struct vehicle_local_position_s){
        hrt_absolute_time(), valid, true, valid, true, false, seen.position[0], seen.position[1], seen.position[2],
        seen.velocity[0], seen.velocity[1], seen.velocity[2], .xy_reset_counter = knob("resets", 0)};
    topics.vehicle_attitude.timestamp_sample = hrt_absolute_time();
    for (int i = 0; i < 4; i++) topics.vehicle_attitude.q[i] = seen.attitude[i];
    for (int i = 0; i < 3; i++) topics.vehicle_angular_velocity.xyz[i] = seen.rates[i];
}

static void tick(void) {
    static double sent[256][3];
    const struct vehicle_rates_setpoint_s *const setpoint = &topics.vehicle_rates_setpoint;
    const struct hgp_status_s *const status = &topics.hgp_status;
    double throttle = -setpoint->thrust_body[2], spin[3], *const rates = sent[millisecond % 256];
    bool by_module;
    if (millisecond % COMMANDER_MS == 0) command();
    by_module = !topics.vehicle_control_mode.flag_control_attitude_enabled;
    rates[0] = setpoint->roll, rates[1] = setpoint->pitch, rates[2] = setpoint->yaw;
    if (!by_module) cascade(&body, NULL, NAN, &throttle, rates);
    for (int i = 0; i < 3; i++) {
        const int delay = by_module ? knob("delay_ms", 0) : 0;
        spin[i] = (sent[(millisecond + 256 - delay) % 256][i] - body.rates[i]) / knob("lag", 0.084);
    }
    trace(by_module, throttle, status->phase, status->outcome, status->runs, status->skipped);
    if (!advance(throttle, spin)) printf("mode %d\n", topics.vehicle_status.nav_state), exit(0);
    if (millisecond % ESTIMATOR_MS == 0 && !knob("frozen", 0)) estimate_state();
}

int px4_poll(px4_pollfd_struct_t *fds, unsigned count, int milliseconds) {
    const uint64_t before = topics.vehicle_local_position.timestamp_sample;
    for (int i = 0; i < knob("starved_ms", 0); i++) tick();
    for (int i = 0; i < milliseconds && topics.vehicle_local_position.timestamp_sample == before; i++) tick();
    return topics.vehicle_local_position.timestamp_sample != before;
}

int px4_usleep(unsigned microseconds) { abort(); }

int px4_task_spawn_cmd(const char *name, int scheduler, int priority, int stack, int (*entry)(int, char **), char **argv) {
    task = entry;
    return 1;
}

int param_find(const char *name) {
    for (int i = 0; i < PARAMETERS; i++)
        if (!strcmp(parameters[i].name, name)) return i;
    exit(2);
}

int param_get(int handle, void *value) {
    if (parameters[handle].is_whole) *(int32_t *)value = parameters[handle].value;
    else *(float *)value = parameters[handle].value;
    return 0;
}

int orb_subscribe(topic_t topic) { return 1; }
int orb_unsubscribe(int handle) { return 0; }
int orb_copy(topic_t topic, int handle, void *message) { return !memcpy(message, topic.message, topic.size); }
orb_advert_t orb_advertise(topic_t topic, const void *message) { return orb_publish(topic, NULL, message), topic.message; }

int orb_publish(topic_t topic, orb_advert_t handle, const void *message) {
    const bool is_setpoint = topic.message == &topics.vehicle_rates_setpoint || topic.message == &topics.trajectory_setpoint;
    if (is_setpoint && !topics.vehicle_control_mode.flag_control_offboard_enabled) puts("fault a setpoint outside offboard mode");
    memcpy(topic.message, message, topic.size);
    if (topic.message == &topics.hgp_step) print_step(&topics.hgp_step);
    return 0;
}

int main(int argc, char **argv) {
    up = -1;
    topics.vehicle_status.nav_state_user_intention = POSITION;
    begin(argc, argv);
    if (tell("start") || !tell("start") || tell("status")) return 1;
    task(0, NULL);
    printf("exited %g\n", millisecond / 1000.0);
    for (;;) tick();
}
