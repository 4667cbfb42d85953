! Flux (Jy), radius (mas), theta, FWHM (mas), ratio, phi, type, frequency, index
     1.0149987v  1.4114952e-05v      169.01551v              0v              1               0  1 4.3e+10 0
    0.30436281v     0.42485304v      63.378649v    0.089747671v              1               0  1 4.3e+10 0
    0.10096613v      1.0141502v      67.934795v     0.18929974v              1               0  1 4.3e+10 0
