"""What we assume of aiokafka's private parts. After an upgrade, a failure here names the assumption that broke."""

import asyncio
import inspect
import ssl
import struct
from io import BytesIO
from types import SimpleNamespace

import pytest
from aiokafka import AIOKafkaProducer, TopicPartition, errors
from aiokafka.abc import AbstractTokenProvider
from aiokafka.client import AIOKafkaClient
from aiokafka.conn import create_conn
from aiokafka.consumer.fetcher import READ_COMMITTED, PartitionRecords
from aiokafka.producer.sender import AddPartitionsToTxnHandler, SendProduceReqHandler
from aiokafka.protocol.admin import (
    CreateTopicsRequest,
    DeleteRecordsRequest,
    SaslAuthenticateResponse_v0,
    SaslHandShakeResponse_v1,
)
from aiokafka.protocol.coordination import FindCoordinatorResponse_v1
from aiokafka.protocol.group import HeartbeatRequest, HeartbeatResponse_v1, JoinGroupRequest, SyncGroupRequest
from aiokafka.protocol.metadata import MetadataRequest, MetadataResponse_v4
from aiokafka.protocol.offset import OffsetResponse_v2
from aiokafka.protocol.produce import ProduceRequest, ProduceResponse_v3
from aiokafka.protocol.transaction import InitProducerIdResponse_v0
from aiokafka.record.default_records import DefaultRecordBatchBuilder
from aiokafka.record.memory_records import MemoryRecords

from harm_stream.errors import BrokerError, LastingBrokerError
from harm_stream.stream.kafka import aiokafka_fixes as fixes
from harm_stream.stream.kafka.cluster import Cluster
from harm_stream.stream.kafka.metadata import OverviewRequest, Partition, Topic, overview_in
from harm_stream.stream.kafka.producer import Outgoing, Producer
from harm_stream.stream.kafka.reading import stated_offset_ranges
from tests.support.scripted_kafka import NODE, TOPIC, scripted_kafka

MESSAGE = Outgoing(TOPIC, 0, b"key", b"value")


@pytest.fixture
async def kafka():
    async with scripted_kafka() as scripted:
        yield scripted


class FixedToken(AbstractTokenProvider):
    async def token(self):
        return "a-token"


async def bootstrap(servers, **options):
    client = AIOKafkaClient(bootstrap_servers=servers, **options)
    try:
        await asyncio.wait_for(client.bootstrap(), 3)
    finally:
        await client.close()
    return client


@pytest.mark.parametrize(
    ("original", "replacement"),
    [
        (fixes._real_bootstrap, fixes._bootstrap),
        (fixes._real_connect, fixes._connect),
        (fixes._real_send, fixes._send),
        (fixes._real_metadata_request, fixes._metadata_request),
        (fixes._real_oauth_step, fixes._oauth_step),
        (fixes._real_can_retry, fixes._can_retry),
    ],
    ids=lambda function: function.__qualname__,
)
def test_a_replacement_is_called_as_the_original_is(original, replacement):
    def shape(function):
        parameters = inspect.signature(function).parameters.values()
        kinds = [(one.kind, one.default is one.empty) for one in parameters]
        return inspect.iscoroutinefunction(function), kinds

    assert shape(replacement) == shape(original)


async def test_a_client_starts_from_the_address_that_answers_without_waiting_for_one_that_hangs(kafka):
    async with scripted_kafka() as hung:
        hung.never_answer(MetadataRequest.API_KEY, 4)
        client = await bootstrap([hung.address, kafka.address])
    assert [port for _, port, _ in client.hosts] == [kafka.port]


async def test_a_probe_signs_in_as_its_client_does(kafka):
    kafka.answer(SaslHandShakeResponse_v1(0, ["PLAIN"]))
    kafka.answer(SaslAuthenticateResponse_v0(0, None, b""))
    sasl = {"security_protocol": "SASL_PLAINTEXT", "sasl_plain_username": "ann", "sasl_plain_password": "secret"}
    await bootstrap(kafka.address, client_id="ours", **sasl)
    probe, real = kafka.bodies(SaslAuthenticateResponse_v0.API_KEY)
    assert probe == real
    assert probe.endswith(b"\0ann\0secret")
    assert {request.client_id for request in kafka.received} == {"ours"}


async def test_a_probe_uses_its_clients_tls_context(kafka):
    class RefusingContext(ssl.SSLContext):
        def wrap_bio(self, *arguments, **keywords):
            raise OSError("our context was asked")

    context = RefusingContext(ssl.PROTOCOL_TLS_CLIENT)
    with pytest.raises(errors.KafkaConnectionError, match="our context was asked"):
        await bootstrap(kafka.address, security_protocol="SSL", ssl_context=context)


async def test_a_challenge_in_answer_to_a_token_is_a_refusal(kafka):
    oauth = {"sasl_mechanism": "OAUTHBEARER", "sasl_oauth_token_provider": FixedToken()}
    kafka.answer(SaslHandShakeResponse_v1(0, ["OAUTHBEARER"]))
    kafka.answer(SaslAuthenticateResponse_v0(0, None, b""))
    await bootstrap(kafka.address, security_protocol="SASL_PLAINTEXT", **oauth)

    kafka.answer(SaslAuthenticateResponse_v0(0, None, b'{"status": "invalid_token"}'))
    with pytest.raises(errors.KafkaConnectionError, match="the broker refused the token"):
        await bootstrap(kafka.address, security_protocol="SASL_PLAINTEXT", **oauth)


async def test_a_connection_that_hangs_as_it_opens_is_given_up_at_our_timeout(monkeypatch):
    async def hang(*arguments, **keywords):
        await asyncio.Event().wait()

    monkeypatch.setattr(fixes, "ANSWER_SECONDS", 0.01)
    monkeypatch.setattr(asyncio.get_running_loop(), "create_connection", hang)
    opening = asyncio.create_task(create_conn("127.0.0.1", 0, request_timeout_ms=60_000))
    await asyncio.wait([opening], timeout=3)
    assert isinstance(opening.exception(), TimeoutError)


async def test_a_request_is_given_up_at_our_timeout_unless_brokers_hold_its_kind_back(kafka, monkeypatch):
    kafka.never_answer(HeartbeatRequest.API_KEY, 1)
    kafka.never_answer(CreateTopicsRequest.API_KEY, 1)
    connection = await create_conn("127.0.0.1", kafka.port, request_timeout_ms=60_000)
    monkeypatch.setattr(fixes, "ANSWER_SECONDS", 0.01)
    slow = asyncio.ensure_future(connection.send(CreateTopicsRequest([], 1000, False)))
    quick = asyncio.ensure_future(connection.send(HeartbeatRequest("group", 1, "member")))
    await asyncio.wait([quick], timeout=3)
    assert isinstance(quick.exception(), TimeoutError)
    assert not slow.done()
    slow.cancel()
    await connection.close()


def test_the_slow_requests_are_those_that_the_comment_names():
    named = (JoinGroupRequest, SyncGroupRequest, CreateTopicsRequest, DeleteRecordsRequest)
    assert {request.API_KEY for request in named} == fixes._SLOW_REQUESTS


async def test_a_client_that_asks_about_a_topic_does_not_ask_for_it_to_be_created(kafka):
    async with Cluster(kafka.address).consumer() as consumer:
        await consumer._client.set_topics([TOPIC])
    # Version 4 ends with the topics' names, and then allow_auto_topic_creation.
    assert kafka.bodies(MetadataRequest.API_KEY)[-1].endswith(TOPIC.encode() + b"\0")


def transactional_batch(offset, key, value, *, is_control=False):
    builder = DefaultRecordBatchBuilder(2, 0, True, 9, 0, 0, 1000)
    builder.append(0, 0, key, value, [])
    batch = bytearray(builder.build())
    struct.pack_into(">q", batch, 0, offset)
    if is_control:
        batch[22] |= 0x20  # the low byte of the attributes
    return bytes(batch)


def test_our_reading_of_an_abort_marker_ends_the_aborted_transaction(monkeypatch):
    verdicts = []

    def watched(records, batch):
        verdicts.append(fixes._contains_abort_marker(records, batch))
        return verdicts[-1]

    monkeypatch.setattr(PartitionRecords, "_contains_abort_marker", watched)
    log = [
        transactional_batch(0, b"k", b"aborted"),
        transactional_batch(1, struct.pack(">hh", 0, 0), b"", is_control=True),
        transactional_batch(2, b"k", b"committed"),
        transactional_batch(3, struct.pack(">hh", 0, 1), b"", is_control=True),
    ]
    aborted = [(9, 0)]  # the producer, and its first offset
    partition = TopicPartition(TOPIC, 0)
    fetched = PartitionRecords(partition, MemoryRecords(b"".join(log)), aborted, 0, None, None, False, READ_COMMITTED)
    assert [record.value for record in fetched] == [b"committed"]
    assert verdicts == [True, False]


async def test_a_transaction_waits_our_one_millisecond_for_the_one_before_it(kafka):
    producer = AIOKafkaProducer(bootstrap_servers=kafka.address, transactional_id="ours")
    handler = AddPartitionsToTxnHandler(producer._sender, [TopicPartition(TOPIC, 0)])
    refusal = SimpleNamespace(errors=[(TOPIC, [(0, errors.ConcurrentTransactions.errno)])])
    assert handler.handle_response(refusal) == 0.001
    await producer.stop()


def answer_writes_with(kafka, error):
    kafka.answer(InitProducerIdResponse_v0(0, 0, 9, 0))
    kafka.answer(ProduceResponse_v3([(TOPIC, [(0, error.errno, 41, -1)])], 0))


async def test_a_write_that_is_retried_until_its_deadline_fails_with_the_brokers_reason(kafka):
    answer_writes_with(kafka, errors.NotEnoughReplicasError)
    async with Producer(Cluster(kafka.address), deadline=0.2) as producer:
        with pytest.raises(BrokerError, match=f"on broker {NODE} at {kafka.address}, .*NOT_ENOUGH_REPLICAS"):
            await producer.deliver([MESSAGE])


async def test_a_closed_producer_drops_what_waits_and_its_sender_ends(kafka):
    answer_writes_with(kafka, errors.NoError)
    producer = Producer(Cluster(kafka.address))
    inner = await producer.open()
    await inner.partitions_for(TOPIC)
    await inner.send(TOPIC, b"waiting", partition=0)  # this only queues it
    await producer.close()
    await asyncio.wait_for(inner.flush(), 1)  # which would wait for any batch that was still queued
    assert inner._sender.sender_task.done()
    assert kafka.bodies(ProduceRequest.API_KEY) == []


async def test_a_write_that_starts_after_its_producer_closed_does_not_connect_again(kafka):
    answer_writes_with(kafka, errors.NoError)
    async with Producer(Cluster(kafka.address)) as producer:
        inner = await producer.open()
    with pytest.raises(asyncio.CancelledError):
        await SendProduceReqHandler(inner._sender, {}).do(NODE)
    assert kafka.bodies(ProduceRequest.API_KEY) == []


async def test_aiokafka_takes_a_producer_that_we_closed_for_closed(kafka):
    answer_writes_with(kafka, errors.NoError)
    complaints = []
    asyncio.get_running_loop().set_exception_handler(lambda _, context: complaints.append(context["message"]))
    async with Producer(Cluster(kafka.address)) as producer:
        inner = await producer.open()
    inner.__del__()
    assert complaints == []


async def test_the_admin_sends_its_own_requests_to_a_groups_coordinator(kafka):
    async with scripted_kafka() as coordinator:
        coordinator.answer(HeartbeatResponse_v1(0, errors.GroupAuthorizationFailedError.errno))
        kafka.answer(FindCoordinatorResponse_v1(0, 0, None, NODE + 1, "127.0.0.1", coordinator.port))
        coordinator.answer(FindCoordinatorResponse_v1(0, 0, None, NODE + 1, "127.0.0.1", coordinator.port))
        brokers = [(NODE, "127.0.0.1", kafka.port, None), (NODE + 1, "127.0.0.1", coordinator.port, None)]
        kafka.answer(MetadataResponse_v4(0, brokers, "cluster", NODE, []))
        async with Cluster(kafka.address).admin(patience=0) as admin:
            assert not await admin.may_join("group")
    assert len(coordinator.bodies(HeartbeatRequest.API_KEY)) == 1


async def test_an_overview_falls_back_on_aiokafkas_request_where_a_broker_lacks_version_10(kafka):
    async with Cluster(kafka.address).admin(patience=0) as admin:
        overview = await admin.overview([TOPIC])
    assert overview.topics == {TOPIC: Topic(None, [Partition(NODE, [NODE], [NODE])], denied=set())}


def test_our_metadata_request_is_written_as_version_10_of_the_protocol():
    request = OverviewRequest(["t"]).prepare({MetadataRequest.API_KEY: (0, 12)})
    header = request.build_request_header(correlation_id=5, client_id="c")
    assert header.encode() == bytes.fromhex("0003 000a 00000005 0001 63 00")  # a flexible header ends with its tags
    # One topic, with no id and the name t. No creation, no cluster's operations, the topic's operations, and no tags.
    assert request.encode() == bytes.fromhex("02" + "00" * 16 + "0274 00" + "00 00 01 00")


def test_our_metadata_response_is_read_as_version_10_of_the_protocol():
    parts = [
        "00000005 00",  # the header: a correlation id, and no tags
        "00000000",  # no throttling
        "02 00000007 0268 00002384 00 00",  # broker 7, at h:9092
        "0263 00000007",  # the cluster c, and its controller
        "02 0000 0274" + "ab" * 16 + "00",  # the topic t, and its id
        "02 0000 00000000 00000007 00000000 0200000007 0200000007 01 00",  # partition 0, all on broker 7
        "00000108 00",  # bits 3 and 8: Read and Describe are allowed
        "80000000 00",
    ]
    data = BytesIO(bytes.fromhex("".join(parts)))
    request = OverviewRequest(["t"]).prepare({MetadataRequest.API_KEY: (0, 12)})
    assert request.parse_response_header(data).correlation_id == 5
    overview = overview_in(request.RESPONSE_TYPE.decode(data))
    assert (overview.cluster_id, overview.brokers) == ("c", {7: "h:9092"})
    assert overview.topics == {"t": Topic("ab" * 16, [Partition(7, [7], [7])], {"Write", "Delete", "DescribeConfigs"})}


async def test_a_read_that_fails_names_the_leader_that_the_consumer_knows(kafka):
    refusal = errors.TopicAuthorizationFailedError.errno
    kafka.answer(OffsetResponse_v2(0, [(TOPIC, [(0, refusal, -1, -1)])]))
    async with Cluster(kafka.address).consumer() as consumer:
        with pytest.raises(LastingBrokerError, match=f"partition 0, on broker {NODE} at {kafka.address}"):
            await stated_offset_ranges(consumer, TOPIC, [0])
