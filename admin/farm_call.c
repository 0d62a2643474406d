#include "admin/farm_call.h"

enum { CALLS_MAX = 4096 };

farm_call *farm_call_begin(farm_routes *routes, admin_request *req) {
    if (routes->call_count == CALLS_MAX) {
        admin_reply_error(req, 503, "too many requests are waiting for the farm; try again");
        return NULL;
    }
    farm_call *call = ARENA_NEW(&req->arena, farm_call);
    call->routes = routes;
    call->req = req;
    list_push_back(&routes->calls, &call->link);
    routes->call_count++;
    return call;
}

admin_request *farm_call_end(farm_call *call) {
    dcache_cancel(&call->wait);
    dcache_unpin(call->routes->farm, &call->pin);
    list_remove(&call->link);
    call->routes->call_count--;
    return call->req;
}

void farm_call_then(farm_call *call, dcache_result result, dcache_done *next) {
    call->wait.done = next;
    if (result != DCACHE_WAITING)
        next(&call->wait, result);
}
