from identification.models.arx import linear_part
from identification.regions import MOST_REGIONS, as_bank
from identification.validation import validate


def test_a_nonlinear_model_without_its_data_becomes_a_pruned_bank_that_beats_its_linear_part(reactor):
    data, model = reactor
    bank = as_bank(model)
    assert 2 < len(bank.names) < MOST_REGIONS
    assert all(bank.member(index).is_stable for index in range(len(bank.names)))
    assert (validate(bank, data).rmse < 0.6 * validate(linear_part(model), data).rmse).all()
    assert as_bank(model) is bank
