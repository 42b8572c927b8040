/* Adds one to the number in a volume's first eight bytes.
 *
 * Input: the volume's name. Output: the new number, as a line of text.
 */
#include "skink.h"

void run(void) {
    char name[129], text[21], *digits = text + sizeof text;
    uint32_t length = skink_input(name, sizeof name);
    if (length > sizeof name) SKINK_FAIL(1, "the input is a volume's name");

    skink_volume volume = skink_open(name, length);
    uint64_t count;
    skink_read(volume, 0, &count, sizeof count);
    count++;
    skink_write(volume, 0, &count, sizeof count);

    *--digits = '\n';
    do *--digits = '0' + count % 10;
    while (count /= 10);
    skink_output(digits, text + sizeof text - digits);
}
