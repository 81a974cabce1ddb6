// An ATmega2560 in simavr, for ctypes: bytes and input pins in, bytes and output pins out, by the cycle.
#include <simavr/avr_extint.h>
#include <simavr/avr_ioport.h>
#include <simavr/avr_uart.h>
#include <simavr/sim_avr.h>
#include <simavr/sim_elf.h>
#include <stdlib.h>

enum { ROOM = 1 << 16, CYCLES_A_BYTE = 640, SPARE_FLASH = 0x20000, PCINT2_VECTOR = 11 };
enum { PORTA = 0x22, PORTC = 0x28, PINE = 0x2C, PCICR = 0x68, PCMSK2 = 0x6D, TCCR1B = 0x81, PINK = 0x106, PORTL = 0x10B };

typedef struct {
  uint64_t cycle, is_byte, value;
} Event;

typedef struct {
  avr_t *avr;
  uint64_t lost, wire_free;  // a reset may set the count of cycles back
  uint32_t lines, events, first, last;
  int is_full;
  uint8_t wire[ROOM], loop, buttons;
  avr_int_vector_t pin_change;  // of port K, which simavr 1.6 lacks
  Event log[ROOM];
} Mega;

static uint64_t cycle_of(Mega *mega) { return mega->avr->cycle + mega->lost; }

static void note(Mega *mega, int is_byte, uint32_t value) {
  mega->log[mega->events++] = (Event){cycle_of(mega), is_byte, value};
}

static void on_byte(avr_irq_t *irq, uint32_t byte, void *mega) { note(mega, 1, byte); }
static void on_room(avr_irq_t *irq, uint32_t value, void *mega) { ((Mega *)mega)->is_full = 0; }
static void on_full(avr_irq_t *irq, uint32_t value, void *mega) { ((Mega *)mega)->is_full = value; }
static void no_sleep(avr_t *avr, avr_cycle_count_t cycles) {}
static void no_log(avr_t *avr, int level, const char *format, va_list arguments) {}
static avr_cycle_count_t wake(avr_t *avr, avr_cycle_count_t when, void *mega) { return when + 1; }
static avr_irq_t *uart(Mega *mega, int irq) { return avr_io_getirq(mega->avr, AVR_IOCTL_UART_GETIRQ('0'), irq); }

static void drive(Mega *mega, char port, uint8_t mask, uint8_t levels) {
  avr_ioport_external_t external = {.name = port, .mask = mask, .value = levels};
  avr_ioctl(mega->avr, AVR_IOCTL_IOPORT_SET_EXTERNAL(port), &external);
  for (int bit = 0; bit < 8; bit++)
    if (mask >> bit & 1) avr_raise_irq(avr_io_getirq(mega->avr, AVR_IOCTL_IOPORT_GETIRQ(port), bit), levels >> bit & 1);
}

// A pin that is no output is held low by the lab's resistor.
static uint32_t port_of(avr_t *avr, int address) { return avr->data[address] & avr->data[address - 1]; }

void mega_set_inputs(Mega *mega, int is_loop_open, int pressed) {
  drive(mega, 'E', 1 << 4, (mega->loop = is_loop_open) << 4);
  if ((mega->buttons ^ pressed) & mega->avr->data[PCMSK2]) avr_raise_interrupt(mega->avr, &mega->pin_change);
  drive(mega, 'K', 0xFF, ~(mega->buttons = pressed));
}

static void wire_up(Mega *mega) {
  uint32_t flags = 0;
  avr_ioctl(mega->avr, AVR_IOCTL_UART_SET_FLAGS('0'), &flags);
  for (int line = 0; line < 8; line++) avr_extint_set_strict_lvl_trig(mega->avr, line, 0);
  mega->avr->data[PINE] = mega->loop << 4, mega->avr->data[PINK] = ~mega->buttons;
  mega_set_inputs(mega, mega->loop, mega->buttons);
  mega->is_full = 0;
}

Mega *mega_open(const char *path) {
  static elf_firmware_t firmware;
  Mega *mega = calloc(1, sizeof *mega);
  avr_global_logger_set(no_log);
  if (elf_read_firmware(path, &firmware)) return NULL;
  avr_init(mega->avr = avr_make_mcu_by_name("atmega2560"));
  firmware.frequency = 16000000;
  avr_load_firmware(mega->avr, &firmware);
  mega->avr->sleep = no_sleep;
  avr_irq_register_notify(uart(mega, UART_IRQ_OUTPUT), on_byte, mega);
  avr_irq_register_notify(uart(mega, UART_IRQ_OUT_XON), on_room, mega);
  avr_irq_register_notify(uart(mega, UART_IRQ_OUT_XOFF), on_full, mega);
  mega->pin_change = (avr_int_vector_t){.vector = PCINT2_VECTOR, .enable = {.reg = PCICR, .bit = 2, .mask = 1}};
  avr_register_vector(mega->avr, &mega->pin_change);
  wire_up(mega);
  while (!mega->avr->data[TCCR1B]) avr_run(mega->avr);  // cycles count from when its clock starts
  mega->lost = -mega->avr->cycle;
  return mega;
}

void mega_close(Mega *mega) { avr_terminate(mega->avr), free(mega); }
void mega_feed(Mega *mega, uint8_t byte) { mega->wire[mega->last++ % ROOM] = byte; }
Event *mega_log(Mega *mega) { return mega->log; }
uint64_t mega_cycle(Mega *mega) { return cycle_of(mega); }
uint8_t mega_peek(Mega *mega, int address) { return mega->avr->data[address]; }

void mega_reset(Mega *mega) {
  uint64_t cycle = cycle_of(mega);
  avr_reset(mega->avr);
  mega->lost = cycle - mega->avr->cycle;
  wire_up(mega);
}

// Sends it into a loop of one instruction.
void mega_hang(Mega *mega, int has_interrupts) {
  mega->avr->flash[SPARE_FLASH] = 0xFF, mega->avr->flash[SPARE_FLASH + 1] = 0xCF;
  mega->avr->pc = SPARE_FLASH, mega->avr->state = cpu_Running;
  mega->avr->sreg[S_I] = has_interrupts;
  if (!has_interrupts) mega->avr->interrupt_state = 0;
}

// Returns the number of events in the log. It stops early when that is nearly full.
uint32_t mega_run(Mega *mega, uint64_t until) {
  avr_t *avr = mega->avr;
  uint64_t alarm = 0;
  mega->events = 0;
  for (uint64_t cycle = cycle_of(mega); cycle < until && mega->events < ROOM - 8; cycle = cycle_of(mega)) {
    const int has_bytes = mega->first != mega->last && !mega->is_full;
    if (has_bytes && cycle >= mega->wire_free) {
      avr_raise_irq(uart(mega, UART_IRQ_INPUT), mega->wire[mega->first++ % ROOM]);
      mega->wire_free = cycle + CYCLES_A_BYTE;
    }
    const uint64_t next = has_bytes && mega->wire_free < until ? mega->wire_free : until;
    if (next != alarm) avr_cycle_timer_register(avr, (alarm = next) - cycle, wake, mega);
    if (avr_run(avr) >= cpu_Done) abort();
    if (cycle_of(mega) < cycle) mega->lost = cycle - avr->cycle;
    if (avr->pc == 0) wire_up(mega), alarm = 0;
    const uint32_t lines = port_of(avr, PORTA) | port_of(avr, PORTC) << 8 | port_of(avr, PORTL) << 16;
    if (lines != mega->lines) note(mega, 0, mega->lines = lines);
  }
  avr_cycle_timer_cancel(avr, wake, mega);
  return mega->events;
}
