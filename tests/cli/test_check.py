def test_check_prints_the_rank(jaxfdd):
    outcome = jaxfdd("check", "three-tank")
    assert outcome.status == 0 and "rank 6 of 8" in outcome.out and "Cramér-Rao" in outcome.out


def test_check_as_json(jaxfdd):
    result = jaxfdd("check", "three-tank", "--json", "--time", 125).json
    assert (result["rank"], result["dimension"], result["times"], len(result["pairs"])) == (6, 8, [125], 10)
    assert round(100 * result["faults"]["actuator:q1"]["size_std"][0] / 1.75e-5, 2) == 1.06
    assert jaxfdd("check", "three-tank", "--time", -1).status == 2
