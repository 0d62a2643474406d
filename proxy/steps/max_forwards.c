#include "proxy/steps/max_forwards.h"

#include "proxy/message/local_reply.h"

static step_result count_hop(step_call *call) {
    request *req = call->req;
    http_head *head = &req->head;
    bool is_trace = span_equal(head->method, SPAN("TRACE"));
    span name = SPAN("Max-Forwards");
    uint64_t hops;
    if (!(is_trace || span_equal(head->method, SPAN("OPTIONS"))) ||
        !span_to_u64(http_fields_joined(&head->fields, &req->arena, name), &hops))
        return STEP_PASS;
    if (hops == 0 && is_trace) /* echoing the head could reveal credentials in it */
        return step_refuse(call, REFUSAL_TRACE);
    if (hops == 0)
        return step_reply(call, local_reply(req, &(http_head){.status = 200}, SPAN("")));
    http_fields_remove_named(&head->fields, name);
    http_fields_add_named(&head->fields, &req->arena, name, arena_decimal(&req->arena, hops - 1));
    return STEP_PASS;
}

const step max_forwards_step = {.name = "max_forwards", .run = count_hop};
