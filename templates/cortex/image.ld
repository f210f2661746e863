/* For QEMU's MPS2 boards. The harness has sections of its own, so that .text, .data and .bss
   hold exactly the controller and what it draws from the C library. */
MEMORY
{
    FLASH (rx) : ORIGIN = 0x00000000, LENGTH = 4M
    RAM (rw)   : ORIGIN = 0x20000000, LENGTH = 4M
}
ENTRY(reset)
SECTIONS
{
    .harness_code : { KEEP(*(.vectors)) *harness.o(.text* .rodata*) } > FLASH
    .text : { *(.text* .rodata*) } > FLASH
    .ARM.exidx : { *(.ARM.exidx*) } > FLASH
    /* The stack lies lowest, so that an overflow faults. QEMU loads the data in place. */
    .stack (NOLOAD) : ALIGN(8) { stack_bottom = .; . += 256K; stack_top = .; } > RAM
    .harness_data : { *harness.o(.data* .bss*) } > RAM
    .data : { *(.data*) } > RAM
    .bss : { *(.bss* COMMON) } > RAM
}
