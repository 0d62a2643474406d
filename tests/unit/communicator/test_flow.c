#include "communicator/flow.h"

#include "tests/unit/unit.h"

static uint64_t send_all_allowed(flow *control, uint64_t unacknowledged, uint64_t now_ms) {
    uint64_t retry_ms = UINT64_MAX;
    uint64_t count = flow_allowance(control, unacknowledged, now_ms, &retry_ms);
    for (uint64_t i = 0; i < count; i++)
        flow_note_sent(control, now_ms);
    return count;
}

TEST(test_sender_sends_one_more_for_each_that_it_hears) {
    flow control;
    flow_init(&control);
    flow_note_heard(&control, 0, 100);
    CU_ASSERT(send_all_allowed(&control, 0, 100) > 1);
    CU_ASSERT(send_all_allowed(&control, 0, 105) == 0);
    flow_note_heard(&control, 1, 105);
    CU_ASSERT(send_all_allowed(&control, 0, 105) == 1);
}

TEST(test_lost_echo_narrows_but_does_not_stop_the_sender) {
    flow control;
    uint64_t retry_ms = UINT64_MAX;
    flow_init(&control);
    flow_note_heard(&control, 0, 100);
    send_all_allowed(&control, 0, 100);
    uint64_t window = control.window;
    CU_ASSERT(flow_allowance(&control, 0, 100, &retry_ms) == 0 && retry_ms < 200);
    CU_ASSERT(flow_allowance(&control, 0, retry_ms, &retry_ms) > 0);
    CU_ASSERT(control.window == window / 2);
}

TEST(test_unacknowledged_datagrams_use_up_the_window) {
    flow control;
    flow_init(&control);
    CU_ASSERT(send_all_allowed(&control, control.window - 3, 100) == 3);
    CU_ASSERT(send_all_allowed(&control, control.window, 200) == 0);
}

TEST(test_losses_in_one_window_narrow_it_once_and_it_grows_back) {
    flow control;
    flow_init(&control);
    send_all_allowed(&control, 0, 1);
    uint64_t window = control.window;
    for (uint64_t number = 1; number <= control.sent; number++)
        flow_note_loss(&control, number);
    CU_ASSERT(control.window == window / 2);
    for (uint64_t now_ms = 2; now_ms < 1000; now_ms++)
        send_all_allowed(&control, 0, now_ms);
    CU_ASSERT(control.window == FLOW_WINDOW_MAX);
}
