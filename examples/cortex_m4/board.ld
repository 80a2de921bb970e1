/* The MPS2 board with a Cortex-M4, as QEMU has it. QEMU loads the data and clears the rest. */
MEMORY {
    FLASH (rx) : ORIGIN = 0x00000000, LENGTH = 512K
    RAM (rw) : ORIGIN = 0x20000000, LENGTH = 128K
}
SECTIONS {
    .text : { KEEP(*(.vectors)) *(.text*) *(.rodata*) } > FLASH
    .ARM.exidx : { *(.ARM.exidx*) } > FLASH
    .data : { *(.data*) } > RAM
    .bss : { *(.bss*) *(COMMON) . = ALIGN(4); stack_bottom = .; } > RAM
    stack_top = ORIGIN(RAM) + LENGTH(RAM);
}
