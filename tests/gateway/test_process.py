def test_every_answer_forbids_running_and_sniffing(gateway):
    answer = gateway.request("GET", "/no/such/page")
    assert answer.status_code == 404
    assert "sandbox" in answer.headers["Content-Security-Policy"]
    assert answer.headers["X-Content-Type-Options"] == "nosniff"
