/* Starts a bare Cortex-M4F, runs the self-test, and reports through semihosting. */
#include <stdint.h>

#include "attitude.h"

#define REGISTER(address) (*(volatile uint32_t *)(address))
#define COPROCESSOR_ACCESS REGISTER(0xE000ED88)
#define TICK_CONTROL REGISTER(0xE000E010)
#define TICK_RELOAD REGISTER(0xE000E014)
#define TICK_VALUE REGISTER(0xE000E018)
#define NANOSECONDS_A_TICK 40
#define PAINT 0xC0FFEE11u

extern uint32_t stack_bottom[], stack_top[];
int attitude_self_test(void);

static void ask_host(uint32_t operation, uintptr_t argument)
{
    register uint32_t r0 __asm__("r0") = operation;
    register uintptr_t r1 __asm__("r1") = argument;
    __asm__ volatile("bkpt 0xAB" : "+r"(r0) : "r"(r1) : "memory");
}

static void say(const char *text) { ask_host(0x04, (uintptr_t)text); }

static void stop(int failed) { ask_host(0x18, failed ? 0x20023 : 0x20026); }

static void report(const char *title, uint32_t number, const char *unit)
{
    char digits[11] = {0}, *first = digits + 10;
    do {
        *--first = (char)('0' + number % 10);
    } while (number /= 10);
    say(title);
    say(first);
    say(unit);
}

static void fault(void)
{
    say("the processor faulted\n");
    stop(1);
}

static void reset(void)
{
    volatile uint32_t *word, *top;
    COPROCESSOR_ACCESS |= 0xFu << 20; /* switches the FPU on */
    __asm__ volatile("dsb; isb; mov %0, sp" : "=r"(top)::"memory");
    for (word = stack_bottom; word < top; word++) *word = PAINT;
    TICK_RELOAD = 0xFFFFFF;
    TICK_VALUE = 0;
    TICK_CONTROL = 5;

    const int row = attitude_self_test();
    const uint32_t ticks = 0xFFFFFF - TICK_VALUE;
    for (word = stack_bottom; *word == PAINT;) word++;

    report("RAM, the struct: ", sizeof(attitude_state), " bytes\n");
    report("stack: ", 4 * (uint32_t)(top - word) - sizeof(attitude_state), " bytes\n");
    report("a row: ", ticks * NANOSECONDS_A_TICK / ROWS, " instructions\n");
    if (row) report("the self-test fails at row ", (uint32_t)row, "\n");
    else say("the self-test passes\n");
    stop(row);
}

__attribute__((section(".vectors"), used)) static const struct {
    uint32_t *stack;
    void (*handlers[6])(void);
} vectors = {stack_top, {reset, fault, fault, fault, fault, fault}};
