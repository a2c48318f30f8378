/* The least that a Cortex-M4 needs before newlib's own start: a vector table, and its FPU on. */
#include <stdint.h>
#include <unistd.h>

extern void _start(void);

static void reset(void)
{
    *(volatile uint32_t *)0xE000ED88 |= 0xFu << 20; /* CPACR: full access to CP10 and CP11 */
    __asm__ volatile("dsb; isb");
    _start();
}

static void fault(void)
{
    _exit(99);
}

__attribute__((section(".vectors"), used)) static void (*const vectors[])(void) = {
    (void (*)(void))0x20400000, reset, fault, fault, fault, fault, fault,
};
