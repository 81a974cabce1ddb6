// rigbox: plays a queued schedule on 24 lines of an Arduino Mega 2560, and lowers them all by itself
// when anything goes wrong. For research; not a medical device. It has run only in a simulator.
//
//   avr-g++ -mmcu=atmega2560 -std=gnu++11 -Os firmware.cpp -o firmware.elf
//
// Lines 1-8 are pins 22-29, lines 9-16 pins 37-30, lines 17-24 pins 49-42. They float during a reset.
// The stop loop joins pin 2 to ground while all is well. Buttons 1-8 join A8-A15 to ground when pressed.
//
// Only the interrupt of Timer 1 raises a line, and only from the queue. `halt` empties the queue, and it
// stays empty until the host has cleared the cause, set the limits and armed again.
//
// Frames pass at 250000 baud, in SLIP (RFC 1055). Each is a letter, its fields with the low byte first,
// and a CRC-16/CCITT-FALSE with the high byte first. Times are in ticks of 0.5 us, and wrap.
//
//   to the board     P ping     number                   answered by a status, like D, C and A
//                    D disarm   number                   forgets the limits, too
//                    C clear    number                   the cause of the last halt
//                    A arm      number, heartbeat        refused while there is a cause
//                    L limit    line, Limit              a line with none must stay low
//                    E edge     Edge
//   to the host      S status   Status                   also at each halt, and while no host is heard
//                    E edge     Edge                     with the time at which it was made
//                    B button   time, key, is pressed

#include <avr/interrupt.h>
#include <avr/io.h>
#include <avr/sleep.h>
#include <avr/wdt.h>
#include <string.h>
#include <util/atomic.h>
#include <util/crc16.h>

typedef uint32_t Ticks;

const uint8_t VERSION = 1, LINES = 24, BUTTONS = 8;
const int32_t MS = 2000;
const int32_t EARLY = 48;  // the timer interrupts this long before an edge, and then waits for its very tick
const int32_t TOO_LATE = MS / 2, TOO_FAR = 4000 * MS, LONG_AGO = 250000 * MS;
const int32_t DEBOUNCE = 5 * MS, ANNOUNCE = 250 * MS;
const uint8_t END = 0xC0, ESCAPE = 0xDB, ESCAPED_END = 0xDC, ESCAPED_ESCAPE = 0xDD;

enum Cause : uint8_t { NONE, STARTED, HUNG, STOP_LOOP, HEARTBEAT, CORRUPT, TOO_LONG, TOO_FAST, LATE, DISORDER };

struct Edge {
  Ticks time;
  uint8_t lines[3];  // all their levels from then on
};

// Up to `burst` pulses in a row may come closer than `period`, down to `burst_period`.
struct Limit {
  Ticks longest, period, burst_period;
  uint16_t burst;
};

struct Rise {
  Ticks time;
  uint16_t in_burst;
};

struct Status {
  uint8_t number, version;  // number 0 answers nothing
  Ticks time, halted;       // when the question was read; when the lines were last lowered by `halt`
  uint8_t is_armed, is_loop_open, cause, line;
};

// Every ring has 256 places, so that its indices wrap by themselves and are read in one instruction.
static Edge queue[256];
static volatile uint8_t queued, played;
static uint8_t noted, reported;  // of the edges that were played
static volatile uint8_t inbox[256], inbox_in, inbox_out, outbox[256], outbox_in, outbox_out;

static volatile bool is_armed, has_news;
static volatile Cause cause;
static volatile uint8_t line_at_fault;
static volatile Ticks halted;
static Ticks heard, announced, heartbeat;
static Limit limits[LINES];
static Rise planned[LINES], made[LINES];  // each line's last, in the queue and on the pin
static Edge last_queued, last_made;

// The clock

// It starts 4 s before it wraps, so that the wrap is no rare event.
static volatile uint16_t overflows = 0xFFFF - 121;

ISR(TIMER1_OVF_vect) { overflows++; }

static inline __attribute__((always_inline)) Ticks now_with_interrupts_off() {
  uint16_t low = TCNT1, high = overflows;
  if ((TIFR1 & _BV(TOV1)) && low < 0x8000) high++;
  return (Ticks)high << 16 | low;
}

static Ticks now() {
  ATOMIC_BLOCK(ATOMIC_RESTORESTATE) { return now_with_interrupts_off(); }
  __builtin_unreachable();
}

static inline int32_t since(Ticks then, Ticks time) { return (int32_t)(time - then); }

// The lines

static inline bool is_loop_open() { return PINE & _BV(PE4); }

static inline __attribute__((always_inline)) void halt_with_interrupts_off(Cause why, uint8_t line) {
  PORTA = PORTC = PORTL = 0;
  queued = played;
  if (is_armed) halted = now_with_interrupts_off();
  is_armed = false;
  if (why && !cause) cause = why, line_at_fault = line, has_news = true;
}

static void halt(Cause why, uint8_t line = 0) {
  ATOMIC_BLOCK(ATOMIC_RESTORESTATE) { halt_with_interrupts_off(why, line); }
}

ISR(INT4_vect) { halt_with_interrupts_off(STOP_LOOP, 0); }

ISR(TIMER1_COMPA_vect) {
  while (played != queued) {
    Edge &edge = queue[played];
    const uint16_t due = edge.time;
    const int32_t left = since(now_with_interrupts_off(), edge.time);
    if (left > EARLY + 16) {
      OCR1A = due - EARLY;  // 16 bits only, so a distant edge is looked at every 33 ms
      return;
    }
    if (left < -TOO_LATE) return halt_with_interrupts_off(LATE, 0);
    const uint8_t a = edge.lines[0], c = edge.lines[1], l = edge.lines[2];
    int16_t late;
    do {
      if (is_loop_open()) return halt_with_interrupts_off(STOP_LOOP, 0);
      late = TCNT1 - due;
    } while (late < 0);
    PORTA = a, PORTC = c, PORTL = l;
    edge.time += late;
    played++;
  }
}

// Calls `act` with each line that is high in `edge` and not in `before`.
template <typename Act>
static void for_each_risen(const Edge &before, const Edge &edge, Act act) {
  for (uint8_t port = 0; port < 3; port++) {
    uint8_t risen = edge.lines[port] & ~before.lines[port];
    for (uint8_t line = 8 * port; risen; line++, risen >>= 1)
      if (risen & 1) act(line);
  }
}

// Returns whether the line's limits allow it.
static bool note_rise(Rise &last, const Limit &limit, Ticks time) {
  const Ticks gap = time - last.time;
  last.time = time;
  last.in_burst = gap < limit.period ? last.in_burst + 1 : 1;
  return last.in_burst == 1 || (gap >= limit.burst_period && last.in_burst <= limit.burst);
}

static void enqueue(const Edge &edge) {
  if (!is_armed) return;
  const bool is_full = (uint8_t)(queued + 1) == reported;
  const bool is_out_of_turn = played != queued && since(last_queued.time, edge.time) < 0;
  const int32_t ahead = since(now(), edge.time);
  if (ahead < 0) return halt(LATE);
  if (is_full || is_out_of_turn || ahead > TOO_FAR) return halt(DISORDER);
  for_each_risen(last_queued, edge, [&](uint8_t line) {
    if (!limits[line].longest) halt(TOO_LONG, line + 1);
    if (!note_rise(planned[line], limits[line], edge.time)) halt(TOO_FAST, line + 1);
  });
  queue[queued] = last_queued = edge;
  ATOMIC_BLOCK(ATOMIC_RESTORESTATE) {
    if (is_armed && queued++ == played) OCR1A = TCNT1 + 16;
  }
}

// To the host

ISR(USART0_UDRE_vect) {
  if (outbox_out != outbox_in) UDR0 = outbox[outbox_out++];
  if (outbox_out == outbox_in) UCSR0B &= ~_BV(UDRIE0);
}

static void put(uint8_t byte) {
  while ((uint8_t)(outbox_in + 1) == outbox_out) {
  }
  outbox[outbox_in] = byte;
  outbox_in++;
  UCSR0B |= _BV(UDRIE0);
}

static void put_escaped(uint8_t byte) {
  if (byte == END || byte == ESCAPE) put(ESCAPE), byte = byte == END ? ESCAPED_END : ESCAPED_ESCAPE;
  put(byte);
}

static void send(uint8_t letter, const void *fields, uint8_t size) {
  uint16_t crc = _crc_xmodem_update(0xFFFF, letter);
  put(letter);
  for (const uint8_t *byte = static_cast<const uint8_t *>(fields); size--; byte++)
    crc = _crc_xmodem_update(crc, *byte), put_escaped(*byte);
  put_escaped(crc >> 8), put_escaped(crc), put(END);
}

// Apart from reporting them, which the wire may hold up while the lines must still be watched.
static void note_edges() {
  for (const uint8_t until = played; noted != until; noted++) {
    const Edge &edge = queue[noted];
    for_each_risen(last_made, edge, [&](uint8_t line) { note_rise(made[line], limits[line], edge.time); });
    last_made = edge;
  }
}

static void report_an_edge() {
  send('E', &queue[reported], sizeof(Edge));
  reported++;
}

// No edge that was made before a halt is reported after the status that tells of it.
static void report_status(uint8_t number, Ticks time) {
  Status status = {number, VERSION, time, 0, 0, is_loop_open(), 0, 0};
  ATOMIC_BLOCK(ATOMIC_RESTORESTATE) {
    status.halted = halted, status.is_armed = is_armed, status.cause = cause, status.line = line_at_fault;
    has_news = false;
  }
  note_edges();
  while (!status.is_armed && reported != noted) {
    wdt_reset();  // all lines are low
    report_an_edge();
  }
  send('S', &status, sizeof status);
  announced = time;
}

// From the host

ISR(USART0_RX_vect) { inbox[inbox_in++] = UDR0; }

static void arm(Ticks patience) {
  if (is_armed) return;
  note_edges();
  memcpy(planned, made, sizeof planned);
  last_queued = last_made = Edge();
  heartbeat = patience;
  ATOMIC_BLOCK(ATOMIC_RESTORESTATE) { is_armed = !cause && !is_loop_open() && patience <= 1100 * MS; }
}

// Returns whether it was a frame at all.
static bool obey(const uint8_t *frame, uint8_t size) {
  const uint8_t letter = frame[0], number = frame[1];
  if (letter == 'E' && size == 1 + sizeof(Edge)) {
    Edge edge;
    memcpy(&edge, frame + 1, sizeof edge);
    enqueue(edge);
    return true;
  }
  if (letter == 'L' && size == 2 + sizeof(Limit) && number >= 1 && number <= LINES) {
    if (!is_armed) memcpy(&limits[number - 1], frame + 2, sizeof(Limit));
    return true;
  }
  const Ticks time = now();
  if (letter == 'A' && size == 2 + sizeof(Ticks)) {
    Ticks patience;
    memcpy(&patience, frame + 2, sizeof patience);
    arm(patience);
  } else if (letter == 'D' && size == 2) {
    halt(NONE);
    note_edges();
    memset(limits, 0, sizeof limits);
  } else if (letter == 'C' && size == 2) {
    ATOMIC_BLOCK(ATOMIC_RESTORESTATE) {
      if (!is_armed) cause = is_loop_open() ? STOP_LOOP : NONE, line_at_fault = 0;
    }
  } else if (letter != 'P' || size != 2) {
    return false;
  }
  report_status(number, heard = time);
  return true;
}

// Up to the end of one frame, so that no stream of bytes keeps the board from watching its lines.
static void read_frame() {
  static uint8_t frame[4 + sizeof(Limit)], size;
  static uint16_t crc = 0xFFFF;
  static bool is_escaped, is_corrupt;
  for (uint8_t left = 2 * sizeof frame; left && inbox_out != inbox_in; left--) {
    uint8_t byte = inbox[inbox_out++];
    if (byte == END) {
      const bool is_empty = !size && !is_escaped && !is_corrupt;
      const bool is_whole = size >= 4 && !crc && !is_escaped && !is_corrupt;
      if (!is_empty && !(is_whole && obey(frame, size - 2)) && is_armed) halt(CORRUPT);
      size = 0, crc = 0xFFFF, is_escaped = is_corrupt = false;
      return;
    }
    if (is_escaped) {
      is_corrupt |= byte != ESCAPED_END && byte != ESCAPED_ESCAPE;
      byte = byte == ESCAPED_END ? END : ESCAPE, is_escaped = false;
    } else if (byte == ESCAPE) {
      is_escaped = true;
      continue;
    }
    is_corrupt |= size == sizeof frame;
    if (!is_corrupt) frame[size++] = byte, crc = _crc_xmodem_update(crc, byte);
    if (is_corrupt && is_armed) halt(CORRUPT);
  }
}

// What the board does by itself

// A level counts once it has held for DEBOUNCE, and bears the time at which the contact first moved.
static void read_buttons(Ticks time) {
  static uint8_t seen, settled, moving;
  static Ticks first[BUTTONS], last[BUTTONS];
  const uint8_t pressed = ~PINK, moved = pressed ^ seen;
  seen = pressed;
  for (uint8_t key = 0, bit = 1; bit && bit <= (moved | moving); key++, bit <<= 1) {
    if (moved & bit) {
      if (!(moving & bit)) first[key] = time;
      last[key] = time, moving |= bit;
    } else if ((moving & bit) && since(last[key], time) >= DEBOUNCE) {
      moving &= ~bit;
      if ((pressed ^ settled) & bit) {
        settled ^= bit;
        const struct {
          Ticks time;
          uint8_t key, is_pressed;
        } press = {first[key], (uint8_t)(key + 1), (pressed & bit) != 0};
        send('B', &press, sizeof press);
      }
    }
  }
}

// `time` is from before the last `note_edges`, so a line that has come down since is not blamed.
static void watch(Ticks time) {
  if (is_loop_open()) halt(STOP_LOOP);
  if (!is_armed) return;
  if (since(heard, time) > (int32_t)heartbeat) halt(HEARTBEAT);
  for_each_risen(Edge(), last_made, [&](uint8_t line) {
    if (since(made[line].time, time) > (int32_t)limits[line].longest) halt(TOO_LONG, line + 1);
  });
}

// Or a pulse from before the clock wrapped would seem recent.
static void age_a_line(Ticks time) {
  static uint8_t line;
  line = line == LINES - 1 ? 0 : line + 1;
  if (since(made[line].time, time) > LONG_AGO) made[line].time = time - LONG_AGO;
  if (since(planned[line].time, time) > LONG_AGO) planned[line].time = time - LONG_AGO;
}

EMPTY_INTERRUPT(TIMER0_COMPA_vect)  // these two only wake the main loop
EMPTY_INTERRUPT(PCINT2_vect)

static void start() {
  cause = MCUSR & _BV(WDRF) ? HUNG : STARTED, has_news = true;
  MCUSR = 0;
  wdt_enable(WDTO_30MS);
  PORTA = PORTC = PORTL = 0;
  DDRA = DDRC = DDRL = 0xFF;
  PORTE |= _BV(PE4), EICRB = _BV(ISC41) | _BV(ISC40), EIMSK = _BV(INT4);
  PORTK = 0xFF, PCMSK2 = 0xFF, PCICR = _BV(PCIE2);
  UBRR0 = 3, UCSR0A = 0, UCSR0C = _BV(UCSZ01) | _BV(UCSZ00);  // 16 MHz / 16 / 4
  UCSR0B = _BV(RXEN0) | _BV(TXEN0) | _BV(RXCIE0);
  OCR0A = 249, TCCR0A = _BV(WGM01), TCCR0B = _BV(CS01) | _BV(CS00), TIMSK0 = _BV(OCIE0A);  // every ms
  TCCR1A = 0, TCCR1B = _BV(CS11), TIMSK1 = _BV(TOIE1) | _BV(OCIE1A);
  announced = halted = now();
  for (uint8_t line = 0; line < LINES; line++) made[line].time = halted - LONG_AGO;
  set_sleep_mode(SLEEP_MODE_IDLE);
  sleep_enable();
  put(END);
  sei();
}

int main() {
  start();
  for (;;) {
    wdt_reset();
    const Ticks time = now();
    read_buttons(time);
    note_edges();
    watch(time);
    age_a_line(time);
    if (reported != noted) report_an_edge();
    if (has_news || (!is_armed && since(announced, time) > ANNOUNCE)) report_status(0, time);
    read_frame();
    if (inbox_out == inbox_in && reported == noted) sleep_cpu();  // for 1 ms at most
  }
}
