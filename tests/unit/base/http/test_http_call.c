#include "base/http/http_call.h"
#include "base/net/socket.h"
#include "base/system/thread.h"
#include "tests/unit/unit.h"

#include <poll.h>
#include <unistd.h>

typedef struct script {
    int listener;
    const char *reply;
    char question[1024];
} script;

static void *serve_once(void *argument) {
    script *server = argument;
    poll(&(struct pollfd){server->listener, POLLIN, 0}, 1, -1);
    int fd = accept(server->listener, NULL, NULL);
    if (read(fd, server->question, sizeof server->question - 1) > 0)
        send(fd, server->reply, strlen(server->reply), MSG_NOSIGNAL);
    close(fd);
    return NULL;
}

static endpoint listen_anywhere(script *server) {
    address loopback;
    fault why;
    REQUIRE(address_from_host(&loopback, SPAN("127.0.0.1"), 0));
    server->listener = socket_listen(&loopback, &why);
    REQUIRE(server->listener >= 0);
    address bound = socket_local_address(server->listener);
    return (endpoint){"127.0.0.1", address_port(&bound), false};
}

static bool call(script *server, http_call_request request, http_call_reply *reply, fault *why) {
    endpoint at = listen_anywhere(server);
    pthread_t thread = thread_start("server", serve_once, server);
    bool has_reply = http_call_wait(&at, &request, reply, why);
    pthread_join(thread, NULL);
    close(server->listener);
    return has_reply;
}

TEST(test_call_reads_every_framing) {
    const char *const answers[] = {
        "HTTP/1.1 201 Made\r\nContent-Length: 4\r\n\r\nbody",
        "HTTP/1.0 201 Made\r\n\r\nbody",
        ("HTTP/1.1 103 Hint\r\n\r\n"
         "HTTP/1.1 201 Made\r\nTransfer-Encoding: chunked\r\n\r\n1\r\nb\r\n3\r\nody\r\n0\r\n\r\n"),
    };
    for (size_t i = 0; i < COUNT_OF(answers); i++) {
        script server = {.reply = answers[i]};
        http_call_reply reply;
        fault why;
        REQUIRE(call(&server, (http_call_request){"POST", "/a", .token = "t"}, &reply, &why));
        CU_ASSERT_EQUAL(reply.head.status, 201);
        CHECK_SPAN(reply.body, "body");
        CHECK_CONTAINS(server.question, "POST /a HTTP/1.1\r\nHost: 127.0.0.1:");
        CHECK_CONTAINS(server.question, "Authorization: Bearer t\r\nContent-Length: 0\r\n\r\n");
        http_call_reply_free(&reply);
    }
}

TEST(test_call_names_why_an_answer_is_no_good) {
    const char *const cases[][2] = {
        {"", "closed the connection"},
        {"HTTP/1.1 200 OK\r\nContent-Length: 4\r\n\r\nbo", "closed the connection"},
        {"HTTP/1.1 200 OK\r\n\r\nmore than eight bytes", "over the limit"},
        {"SSH-2.0-server\r\n\r\n", "not HTTP/1"},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        script server = {.reply = cases[i][0]};
        http_call_reply reply;
        fault why;
        REQUIRE(!call(&server, (http_call_request){.body_limit = 8}, &reply, &why));
        CHECK_CONTAINS(why.text, cases[i][1]);
    }
}

TEST(test_call_to_a_closed_port_names_the_address) {
    script server;
    endpoint at = listen_anywhere(&server);
    close(server.listener);
    http_call_reply reply;
    fault why;
    REQUIRE(!http_call_wait(&at, &(http_call_request){0}, &reply, &why));
    CHECK_CONTAINS(why.text, endpoint_format(&at).text);
    CHECK_CONTAINS(why.text, "cannot connect: Connection refused");
}

typedef struct outcome {
    event_loop *loop;
    unsigned status;
} outcome;

static void note_status(void *context, const http_call_reply *reply, const fault *why) {
    (void)why;
    outcome *ended = context;
    ended->status = reply ? reply->head.status : 0;
    loop_stop(ended->loop);
}

TEST(test_call_goes_on_to_the_next_address_of_a_name) {
    script closed, server = {.reply = "HTTP/1.1 204 No Content\r\n\r\n"};
    listen_anywhere(&closed);
    listen_anywhere(&server);
    resolved addresses = {
        {socket_local_address(closed.listener), socket_local_address(server.listener)}, 2};
    close(closed.listener);
    pthread_t thread = thread_start("server", serve_once, &server);

    outcome ended = {.loop = loop_create()};
    http_call_start_any(ended.loop, &(endpoint){"origin.test", 81, false}, &addresses,
                        &(http_call_request){0}, note_status, &ended);
    loop_run(ended.loop);
    loop_destroy(ended.loop);
    pthread_join(thread, NULL);
    close(server.listener);
    CU_ASSERT_EQUAL(ended.status, 204);
    CHECK_CONTAINS(server.question, "Host: origin.test:81\r\n");
}
