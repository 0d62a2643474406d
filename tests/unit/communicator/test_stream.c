#include "communicator/stream.h"

#include "base/telemetry/log.h"
#include "tests/unit/unit.h"

static const farm_keys old_key = {{{{1}, 1}}, 1}, new_key = {{{{2}, 2}}, 1};
static const farm_keys both_keys = {{{{2}, 2}, {{1}, 1}}, 2};

typedef struct call {
    refusal_log refusals;
    stream *caller, *callee;
    span message;
} call;

static void pass(stream *from, stream *to, size_t most) {
    span bytes = span_first(buffer_span(stream_output(from)), most);
    buffer_append(stream_input(to), bytes);
    buffer_consume(stream_output(from), bytes.size);
}

/* Returns what the callee made of the greeting. */
static stream_event begin(call *line, const farm_keys *callee_keys, uint8_t callee_salt) {
    log_set_level(LOG_SILENT);
    *line = (call){0};
    line->caller =
        stream_create(true, &old_key, (uint8_t[SEAL_SALT_SIZE]){1}, &(address){0}, &line->refusals);
    line->callee = stream_create(false, callee_keys, (uint8_t[SEAL_SALT_SIZE]){callee_salt},
                                 &(address){0}, &line->refusals);
    CU_ASSERT_FALSE(stream_has_room(line->caller));
    pass(line->caller, line->callee, SIZE_MAX);
    stream_event event = stream_receive(line->callee, &line->message, 1);
    pass(line->callee, line->caller, SIZE_MAX);
    CU_ASSERT(stream_receive(line->caller, &line->message, 1) == STREAM_WAITING);
    return event;
}

static void end(call *line) {
    stream_destroy(line->caller);
    stream_destroy(line->callee);
}

TEST(test_message_arrives_byte_by_byte_under_either_key) {
    call line;
    begin(&line, &both_keys, 2);
    stream_send_bytes(line.caller, SPAN("hello"));
    while (buffer_size(stream_output(line.caller)) > 0) {
        CU_ASSERT(stream_receive(line.callee, &line.message, 1) == STREAM_WAITING);
        pass(line.caller, line.callee, 1);
    }
    stream_end(line.callee, 0);
    REQUIRE(stream_receive(line.callee, &line.message, 1) == STREAM_MESSAGE);
    CHECK_SPAN(line.message, "hello");
    CU_ASSERT(stream_receive(line.callee, &line.message, 1) == STREAM_ENDED);
    end(&line);
}

TEST(test_caller_with_the_wrong_key_is_refused) {
    call line;
    CU_ASSERT(begin(&line, &new_key, 2) == STREAM_ENDED);
    CU_ASSERT(line.refusals.counts[REFUSAL_WRONG_KEY] == 1);
    end(&line);
}

TEST(test_frame_is_useless_on_another_connection_or_sent_back) {
    call first, second;
    begin(&first, &old_key, 2);
    begin(&second, &old_key, 3);
    stream_send_bytes(first.caller, SPAN("hello"));
    buffer_append(stream_input(first.caller), buffer_span(stream_output(first.caller)));
    pass(first.caller, second.callee, SIZE_MAX);
    CU_ASSERT(stream_receive(first.caller, &first.message, 1) == STREAM_ENDED);
    CU_ASSERT(stream_receive(second.callee, &second.message, 1) == STREAM_ENDED);
    CU_ASSERT(second.refusals.counts[REFUSAL_FORGED] == 1);
    end(&first);
    end(&second);
}

TEST(test_overlong_frame_is_refused_before_it_is_read) {
    call line;
    begin(&line, &old_key, 2);
    buffer_append_integer(stream_input(line.callee), STREAM_MESSAGE_MAX + 1, 4);
    CU_ASSERT(stream_receive(line.callee, &line.message, 1) == STREAM_ENDED);
    CU_ASSERT(line.refusals.counts[REFUSAL_MALFORMED] == 1);
    end(&line);
}
