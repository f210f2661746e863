/* The least that runs a program on an emulated Cortex-M: start-up, a counter, a stack gauge, and files
   of the host through Arm semihosting. Included by harness.c alone. */
#include <stddef.h>
#include <stdint.h>

#define REGISTER(address) (*(volatile uint32_t *)(address))
#define CPACR REGISTER(0xE000ED88u)
#define SYSTICK_CONTROL REGISTER(0xE000E010u)
#define SYSTICK_RELOAD REGISTER(0xE000E014u)
#define SYSTICK_VALUE REGISTER(0xE000E018u)
#define SYSTICK_MASK 0xFFFFFFu
#define STACK_PAINT 0xA5C3F00Du

enum { SYS_OPEN = 0x01, SYS_WRITE0 = 0x04, SYS_WRITE = 0x05, SYS_READ = 0x06, SYS_EXIT = 0x18 };
enum { OPEN_READ = 1, OPEN_WRITE = 5, EXIT_DONE = 0x20026, EXIT_ERROR = 0x20023 };

extern uint32_t stack_bottom[], stack_top[];
static void serve(void);

static int32_t semihost(uint32_t operation, const void *argument) {
    register uint32_t r0 __asm__("r0") = operation;
    register const void *r1 __asm__("r1") = argument;
    __asm__ volatile("bkpt 0xAB" : "+r"(r0) : "r"(r1) : "memory");
    return (int32_t)r0;
}

static void leave(uintptr_t reason) {
    for (;;) semihost(SYS_EXIT, (const void *)reason);
}

static int32_t open_file(const char *name, size_t length, uint32_t mode) {
    const uintptr_t request[3] = {(uintptr_t)name, mode, length};
    int32_t file = semihost(SYS_OPEN, request);
    if (file < 0) leave(EXIT_ERROR);
    return file;
}

/* SYS_READ or SYS_WRITE of all `size` bytes. The program ends when the host closes the file. */
static void transfer(uint32_t operation, int32_t file, const void *data, size_t size) {
    const uintptr_t end = (uintptr_t)data + size;
    while (size > 0) {
        const uintptr_t request[3] = {(uintptr_t)file, end - size, size};
        const size_t left = (size_t)semihost(operation, request);
        if (left >= size) leave(EXIT_DONE);
        size = left;
    }
}

static uint32_t ticks_since(uint32_t start) { return (start - SYSTICK_VALUE) & SYSTICK_MASK; }

/* The ticks that a loop of exactly 2 * `turns` instructions takes. */
static uint32_t calibrate(uint32_t turns) {
    const uint32_t start = SYSTICK_VALUE;
    __asm__ volatile("1: subs %0, #1\n bne 1b" : "+r"(turns) : : "cc");
    return ticks_since(start);
}

/* Paint the stack below the caller's frame, and return where that frame ends. */
static inline __attribute__((always_inline)) uint32_t *paint_stack(void) {
    uint32_t *pointer;
    __asm__ volatile("mov %0, sp" : "=r"(pointer));
    for (volatile uint32_t *word = stack_bottom; word < pointer; word++) *word = STACK_PAINT;
    return pointer;
}

/* Bytes below `base` that have been written since the painting. */
static uint32_t stack_used(const uint32_t *base) {
    const volatile uint32_t *word = stack_bottom;
    while (word < base && *word == STACK_PAINT) word++;
    return (uint32_t)(base - word) * sizeof *word;
}

static void fault(void) {
    semihost(SYS_WRITE0, "the processor took a fault\n");
    leave(EXIT_ERROR);
}

void reset(void);
void reset(void) {
    void (*volatile program)(void) = serve; /* not inlined: the FPU must be on before its first line */
    CPACR |= 0xFu << 20;
    __asm__ volatile("dsb\n isb" : : : "memory");
    SYSTICK_RELOAD = SYSTICK_MASK;
    SYSTICK_VALUE = 0;
    SYSTICK_CONTROL = 5; /* count the processor's clock, with no interrupt */
    program();
}

__attribute__((section(".vectors"), used)) static const struct {
    uint32_t *stack;
    void (*handlers[6])(void);
} vectors = {stack_top, {reset, fault, fault, fault, fault, fault}};
