"""A tool that speaks a cloud's own API passes through the proxy and is signed."""

import anthropic
import httpx

from credentials.clouds.accounts import HELLO, add, add_all, grant, usage
from credentials.clouds.sky import PROJECT, aws_error
from harness.home import wait_for

ARN = "arn:aws:bedrock:eu-west-1:123456789012:application-inference-profile/abc"
RECIPE = """unset AWS_BEARER_TOKEN_BEDROCK
AWS_ACCESS_KEY_ID=$ANTHROPIC_API_KEY AWS_SECRET_ACCESS_KEY=unused python tool.py"""
BOTO = """
import boto3
client = boto3.client("bedrock-runtime", region_name="eu-west-1")
print(client.converse(modelId="eu.anthropic.claude-haiku-4-5", messages=[])["output"])
"""


def test_the_official_cloud_clients_work_on_a_grant_and_are_counted(home, sky):
    add_all(home, sky)
    aws = {"aws_region": "eu-west-1"}
    google = {"region": "us-east5", "project_id": PROJECT}
    for profile, client, path, key, more, model in [
        ("invoke", anthropic.AnthropicBedrock, "", "api_key", aws, ARN),
        ("mantle", anthropic.AnthropicBedrockMantle, "/anthropic", "api_key", aws, "anthropic.x"),
        ("vertex", anthropic.AnthropicVertex, "/v1", "access_token", google, "claude-x@20251001"),
        ("foundry", anthropic.AnthropicFoundry, "/anthropic", "api_key", {}, "my-deployment"),
    ]:
        url, token = grant(home, profile, any_path=True)
        direct = home.call("token", profile=profile)["token"]
        sky.calls.clear()
        results = []
        for address, secret in (sky.url, direct), (url, token):
            messages = client(base_url=address + path, **{key: secret}, **more).messages
            call = HELLO | {"model": model}
            events = [event.to_dict() for event in messages.create(stream=True, **call)]
            results.append((messages.create(**call), events))
        assert results[0] == results[1]
        for theirs, ours in zip(sky.calls[:2], sky.calls[2:], strict=True):
            assert (ours.path, ours.body) == (theirs.path, theirs.body)
            assert token not in str(ours.raw_headers)
            assert bool(sky.signer(ours)) == (more is aws)

        wait_for(lambda p=profile: sum(row["requests"] for row in usage(home, p)) == 2)
        made = sum(row["output_tokens"] for row in usage(home, profile))
        assert made == 2 * results[0][0].usage.output_tokens, profile


def test_boto3_works_with_a_grant_for_its_access_key(home, sky):
    keys = sky.aws_keys()
    add(home, sky, "aws", "bedrock", keys)
    home.write("tool.py", BOTO)
    assert "assistant" in home.run("run", "--any-path", "--", "sh", "-c", RECIPE).stdout
    assert sky.signer(sky.calls[0]) == (keys["AccessKeyId"], "eu-west-1", "bedrock", None)


def test_a_grant_opens_no_more_of_the_cloud_than_its_models(home, sky):
    keys = add_all(home, sky)

    def post(profile, path, headers=(), **terms):
        url, token = grant(home, profile, **terms)
        headers = {"x-api-key": token, **dict(headers)}
        reply = httpx.post(url + path, headers=headers, json=HELLO, timeout=60)
        home.call("grant.revoke", name=f"{profile}-tool")
        return reply

    models = "locations/us-east5/publishers/anthropic/models/claude-haiku-4-5"
    for profile, path, terms, status in [
        ("invoke", "/model/m/invoke", {}, 403),
        ("invoke", "/model/m/invoke", {"any_path": True, "budget": 5.0}, 403),
        ("invoke", "/model/m/invoke", {"any_path": True, "models": ["claude-haiku-4-5"]}, 403),
        ("invoke", "/guardrail/g/version/1/apply", {"any_path": True}, 404),
        ("vertex", f"/v1/projects/other/{models}:rawPredict", {"any_path": True}, 403),
        ("vertex", f"/v1/projects/{PROJECT}/locations/us-east5/datasets", {"any_path": True}, 404),
        ("foundry", "/openai/v1/responses", {"any_path": True}, 404),
    ]:
        assert post(profile, path, **terms).status_code == status, path
    assert not sky.calls

    assert post("vertex", "/v1/messages", {"x-goog-user-project": "other"}).is_success
    assert "x-goog-user-project" not in sky.calls[0].headers

    sky.next_calls.append(aws_error(400, "ValidationException", f"Bad {keys['SessionToken']}"))
    reply = post("invoke", "/model/m/invoke", any_path=True)
    assert reply.json() == {"message": "Bad " + "*" * len(keys["SessionToken"])}
    assert reply.headers["x-amzn-errortype"].startswith("ValidationException")


def test_headers_gives_bedrock_a_bearer_token_that_verifies(home, sky):
    keys = sky.aws_keys(temporary=True)
    add(home, sky, "aws", "bedrock", keys)
    result = home.call("headers")
    assert result["needs_proxy"]
    assert httpx.post(f"{sky.url}/v1/messages", headers=result["headers"], json=HELLO).is_success
    assert sky.signer(sky.calls[0]).session_token == keys["SessionToken"]
