#include "proxy/store/prefault.h"
#include "tests/unit/unit.h"

#include <sys/mman.h>
#include <unistd.h>

enum { PAGE_COUNT = 32 };

TEST(test_prefault_supplies_the_pages_within_its_range_and_changes_no_byte) {
    size_t page_size = (size_t)sysconf(_SC_PAGESIZE), size = PAGE_COUNT * page_size;
    char *pages = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    CU_ASSERT_FATAL(pages != MAP_FAILED);
    (void)madvise(pages, size, MADV_NOHUGEPAGE);
    bool is_supported = madvise(pages + 4 * page_size, page_size, MADV_POPULATE_WRITE) == 0;
    pages[4 * page_size] = 'x';

    prefault(pages + 100, size - 200);
    unsigned char states[PAGE_COUNT];
    CU_ASSERT_FATAL(mincore(pages, size, states) == 0);
    for (size_t i = 0; i < PAGE_COUNT; i++) {
        bool is_within = i > 0 && i < PAGE_COUNT - 1;
        CU_ASSERT_EQUAL(states[i] & 1, i == 4 || (is_within && is_supported));
    }
    CU_ASSERT_EQUAL(pages[4 * page_size], 'x');
    munmap(pages, size);
}
